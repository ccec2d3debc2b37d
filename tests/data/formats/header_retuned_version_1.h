/* A retuned controller written by pisrl_torch, in C99. Header format 1.
 *
 * Policy: kind retuned, algorithm "retune", run 0, seed 0.
 * Sample time: 2, in the plant's unit of time. It holds for no other.
 * Retuned controller: [{"kp": 1.0038640631371851, "ki": 0.11018684342959677, "kd": 0.0}]
 * Verdict against the teacher: "better"
 *     "gain": 124.415
 *     "low": 96.3457
 *     "high": 155.488
 *     "pairs": 4
 *     "mean_return": -0.50626
 *     "teacher_return": -124.921
 *     "episodes": 4
 *     "failures": 0
 *     "failure_bound": 0.527129
 *     "teacher_episodes": 6
 *     "teacher_failures": 0
 *     "teacher_failure_bound": 0.393038
 *     "acted_share": 1.0
 *     "correction_rms": [2.11988]
 *     "correction_largest": [5.92246]
 *     "handed_back": false
 *     "reasons": []
 *     "chance": 1.14319e-05
 *     "travel": [2.92359]
 *     "movement": [0.12049]
 *     "teacher_movement": [0.0412131]
 *     "carry_over": 0.0
 *     "learning_failures": 0
 *     "near_failures": 0
 *     "control": {"loops": [{"measure": "temp", "band": 0.12977752685546876, "error": [1.3332061767578125, 125.18720436096191], "peak": [0.054818153381347656, 2.3184194564819336], "settling": [0.0, 68.0]}], "reversals": {"valve": [0.25, 0.0]}}
 *
 * observation[0] "temp"
 * observation[1] "temp_setpoint"
 * observation[2] "inlet"
 *
 * action[0] "valve" from 0 to 100
 *
 *     pisrl_state state;
 *     pisrl_reset(&state);                                   at the start of an episode
 *     risk = pisrl_act(&state, observation, 0, action);      once in every sample
 *
 * The arrays are float, in the system's own units. The old gains are in here too. They take over
 * while the plant does not answer as modelled; then the risk is 1, and state.reason says why.
 *
 * To take over a running plant without a bump, set state.hand_over and give the plant's present
 * action in place of the 0. The controller follows it until you clear state.hand_over.
 *
 * Nothing is allocated, and every loop has a fixed bound. Sums are in double. Define
 * PISRL_SINGLE before including this file to do them in float.
 */
#ifndef PISRL_H_612BD896
#define PISRL_H_612BD896

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This option would remove the checks for NaN. Add -fno-finite-math-only after it."
#endif

#if defined(PISRL_SINGLE) || defined(PISRL_SINGLE)
typedef float pisrl_real;
#else
typedef double pisrl_real;
#endif

#define PISRL_OBSERVATIONS 3
#define PISRL_ACTIONS 1
#define PISRL_SAMPLE_TIME ((pisrl_real)2.0)
#define PISRL_TABLE_BYTES 440
#define PISRL_HAS_NETWORK 0
#define PISRL_FEEDFORWARD 1
#define PISRL_PATHS 2
#define PISRL_SLOTS 11
#define PISRL_FIRST_HOLD 105
#define PISRL_LONGEST_HOLD 1000000000
#define PISRL_WINDOWS ((pisrl_real)2.0)
#define PISRL_TOLERATED_ERROR ((pisrl_real)0.25)
#define PISRL_SIGNALS (PISRL_ACTIONS + PISRL_OBSERVATIONS)

enum {
    PISRL_REASON_NONE = 0,
    PISRL_REASON_UNKNOWN_STATE = 1,
    PISRL_REASON_RETURNING = 2,
    PISRL_REASON_ASKED = 3,
    PISRL_REASON_LOST_READING = 4,
    PISRL_REASON_STUCK_READING = 5,
    PISRL_REASON_SWINGING = 6,
    PISRL_REASON_PLANT_CHANGED = 7,
    PISRL_REASON_TEACHER_CHANGED = 8,
};

/* Gains are per sample. A set-point is observation[setpoint], or `fixed` if that is negative. */
typedef struct {
    pisrl_real kp, ki, kd, bias;
    int measure, setpoint;
    pisrl_real fixed, low, high, tracking, smoothing;
} pisrl_loop;

/* out[t] = b[0] in[t-delay] + b[1] in[t-delay-1] + b[2] in[t-delay-2] - a[0] out[t-1] - a[1] out[t-2] */
typedef struct {
    int source, target;
    long delay;
    pisrl_real b[3], a[2];
} pisrl_filter;

typedef struct {
    int measure;
    pisrl_real fade, floor;
} pisrl_watched;

/* Where a table has two parts, the first is for the new gains and the second for the old. */
static const pisrl_loop pisrl_loops[2][PISRL_ACTIONS] = {
    {{((pisrl_real)1.0038640631371851), ((pisrl_real)0.22037368685919353), ((pisrl_real)0.0), ((pisrl_real)50.0), 0, 1, ((pisrl_real)0.0), ((pisrl_real)0.0), ((pisrl_real)100.0), ((pisrl_real)0.219525426750014), ((pisrl_real)0.0)}},
    {{((pisrl_real)0.4), ((pisrl_real)0.02), ((pisrl_real)0.0), ((pisrl_real)50.0), 0, 1, ((pisrl_real)0.0), ((pisrl_real)0.0), ((pisrl_real)100.0), ((pisrl_real)0.05), ((pisrl_real)0.0)}},
};
static const pisrl_real pisrl_mixing[2][PISRL_ACTIONS][PISRL_ACTIONS] = {
    {{((pisrl_real)1.0)}},
    {{((pisrl_real)1.0)}},
};
static const pisrl_real pisrl_unmixing[2][PISRL_ACTIONS][PISRL_ACTIONS] = {
    {{((pisrl_real)1.0)}},
    {{((pisrl_real)1.0)}},
};
static const pisrl_filter pisrl_feedforward[] = {
    {2, 0, 3, {((pisrl_real)-0.013539454628088355), ((pisrl_real)-1.5832802832277892), ((pisrl_real)1.3992796836634056)}, {((pisrl_real)-0.9009436381928403), ((pisrl_real)0.0)}},
};
static const pisrl_filter pisrl_paths[] = {
    {0, 0, 3, {((pisrl_real)0.05816895057006684), ((pisrl_real)0.0005777295906533517), ((pisrl_real)-5.551115123125783e-17)}, {((pisrl_real)-0.8826114033895084), ((pisrl_real)0.0)}},
    {3, 0, 7, {((pisrl_real)0.09406472975775515), ((pisrl_real)0.0010510499719552924), ((pisrl_real)-4.163336342344337e-17)}, {((pisrl_real)-0.9049063362605196), ((pisrl_real)0.0)}},
};
static const pisrl_watched pisrl_monitor[PISRL_ACTIONS] = {
    {0, ((pisrl_real)0.09495410691836495), ((pisrl_real)0.004611780981240711)},
};
static const pisrl_real pisrl_bounds[2][PISRL_ACTIONS] = {
    {((pisrl_real)INFINITY)},
    {((pisrl_real)INFINITY)},
};

typedef struct {
    pisrl_real integral, slope, output, asked;
} pisrl_pid;

typedef struct {
    int reason;    /* of the last step, from the list above */
    int hand_over; /* yours to set and to clear */
    int started, acting;
    long slot, wait, hold;
    pisrl_pid pids[2][PISRL_ACTIONS];
    pisrl_real measured[PISRL_ACTIONS], applied[PISRL_ACTIONS];
    pisrl_real added[PISRL_ACTIONS], correction[PISRL_ACTIONS];
    pisrl_real origin[PISRL_OBSERVATIONS], last[PISRL_SIGNALS];
    pisrl_real loads[PISRL_SLOTS][PISRL_SIGNALS], changes[PISRL_SLOTS][PISRL_SIGNALS];
    pisrl_real forward[PISRL_FEEDFORWARD + 1][2], response[PISRL_PATHS + 1][2];
    pisrl_real missed[PISRL_ACTIONS][2], predicted[PISRL_ACTIONS][2]; /* a sum, and its power */
#if PISRL_HAS_NETWORK
    pisrl_network_state network;
#endif
} pisrl_state;

static inline pisrl_real pisrl_clip(pisrl_real value, pisrl_real low, pisrl_real high)
{
    return value < low ? low : value > high ? high : value;
}

static inline void pisrl_reset(pisrl_state *state)
{
    for (unsigned long i = 0; i < sizeof *state; i++) ((unsigned char *)state)[i] = 0;
    for (int i = 0; i < PISRL_OBSERVATIONS; i++)
        state->origin[i] = state->last[PISRL_ACTIONS + i] = NAN;
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        state->measured[j] = state->applied[j] = NAN;
        state->last[j] = pisrl_loops[0][j].bias;
    }
    state->hold = PISRL_FIRST_HOLD / 2;
}

/* `history` is a ring, whose newest values are in `slot`. */
static inline pisrl_real pisrl_advance(const pisrl_filter *filter,
                                       pisrl_real history[][PISRL_SIGNALS], long slot,
                                       pisrl_real *outputs)
{
    pisrl_real value = -filter->a[0] * outputs[0] - filter->a[1] * outputs[1];
    for (int age = 0; age < 3; age++) {
        const long at = (slot + PISRL_SLOTS - filter->delay - age) % PISRL_SLOTS;
        value += filter->b[age] * history[at][filter->source];
    }
    outputs[1] = outputs[0];
    return outputs[0] = value;
}

/* Whether the model has lately missed more than the loop's margins allow. */
static inline int pisrl_plant_changed(pisrl_state *state, const float *observation)
{
    const long now = state->slot, before = (now + PISRL_SLOTS - 1) % PISRL_SLOTS;
    pisrl_real next[PISRL_ACTIONS] = {0}, by_actions[PISRL_ACTIONS] = {0};
    int alarm = 0;
    for (int i = 0; i < PISRL_SIGNALS; i++) {
        const int is_action = i < PISRL_ACTIONS;
        const pisrl_real value = is_action ? state->applied[i] : observation[i - PISRL_ACTIONS];
        const pisrl_real change = value - state->last[i];
        state->changes[is_action ? before : now][i] = isfinite(change) ? change : 0;
        if (isfinite(value)) state->last[i] = value;
    }
    if (!PISRL_PATHS || !state->started) return 0;
    for (int k = 0; k < PISRL_PATHS; k++) {
        const pisrl_filter *path = &pisrl_paths[k];
        const pisrl_real change = pisrl_advance(path, state->changes, before, state->response[k]);
        next[path->target] += change;
        if (path->source < PISRL_ACTIONS) by_actions[path->target] += change;
    }
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        const pisrl_watched *it = &pisrl_monitor[j];
        pisrl_real *missed = state->missed[j], *predicted = state->predicted[j];
        missed[0] += state->changes[now][PISRL_ACTIONS + it->measure] - next[j] - it->fade * missed[0];
        predicted[0] += by_actions[j] - it->fade * predicted[0];
        missed[1] += it->fade / PISRL_WINDOWS * (missed[0] * missed[0] - missed[1]);
        predicted[1] += it->fade / PISRL_WINDOWS * (predicted[0] * predicted[0] - predicted[1]);
        if (missed[1] > it->floor + PISRL_TOLERATED_ERROR * predicted[1]) alarm = 1;
    }
    if (alarm) {
        if (!state->wait && state->hold < PISRL_LONGEST_HOLD) state->hold *= 2;
        state->wait = state->hold;
    } else if (state->wait) {
        state->wait--;
    }
    return state->wait > 0;
}

/* One step of the new gains (set 0) or the old (set 1). The integrals follow what was applied. */
static inline void pisrl_step_loops(pisrl_state *state, int set, const float *observation,
                                    const pisrl_real *forward, int bumpless)
{
    pisrl_pid *pids = state->pids[set];
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        const pisrl_loop *loop = &pisrl_loops[set][j];
        const pisrl_real measured = observation[loop->measure];
        const pisrl_real wanted = loop->setpoint < 0 ? loop->fixed : observation[loop->setpoint];
        const pisrl_real error = wanted - measured, slope = measured - state->measured[j];
        if (!isfinite(state->applied[j])) bumpless = 0;
        if (!isfinite(error)) continue; /* it holds its output until the reading is back */
        if (isfinite(state->applied[j]))
            pids[j].integral += loop->tracking * (state->applied[j] - state->added[j] - pids[j].asked);
        if (isfinite(slope)) pids[j].slope += (1 - loop->smoothing) * (slope - pids[j].slope);
        pids[j].output = loop->kp * error + pids[j].integral - loop->kd * pids[j].slope;
        pids[j].integral += loop->ki * error;
    }
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        pids[j].asked = pisrl_loops[set][j].bias + (set ? 0 : forward[j]);
        for (int k = 0; k < PISRL_ACTIONS; k++) pids[j].asked += pisrl_mixing[set][j][k] * pids[k].output;
    }
    for (int j = 0; bumpless && j < PISRL_ACTIONS; j++) {
        const pisrl_real gap = state->applied[j] - state->added[j] - pids[j].asked;
        if (pisrl_loops[set][j].ki == 0) continue;
        for (int k = 0; k < PISRL_ACTIONS; k++) {
            pids[k].integral += pisrl_unmixing[set][k][j] * gap;
            pids[k].output += pisrl_unmixing[set][k][j] * gap;
        }
        pids[j].asked += gap;
    }
}

/* Fills `action`, and returns the risk. `teacher_action` may be 0, and is read only in a hand-over. */
static inline float pisrl_act(pisrl_state *state, const float *observation,
                              const float *teacher_action, float *action)
{
    const long now = state->slot, before = (now + PISRL_SLOTS - 1) % PISRL_SLOTS;
    pisrl_real forward[PISRL_ACTIONS] = {0};
    int follows = state->hand_over && teacher_action, acting;
    float risk;
    state->reason = pisrl_plant_changed(state, observation) ? PISRL_REASON_PLANT_CHANGED : 0;
    if (state->hand_over && !PISRL_HAS_NETWORK) state->reason = PISRL_REASON_ASKED;
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
        if (!isfinite(state->origin[i])) state->origin[i] = observation[i];
        state->loads[now][i] = observation[i] - state->origin[i];
        if (isfinite(observation[i])) continue;
        state->loads[now][i] = state->loads[before][i];
        state->reason = PISRL_REASON_LOST_READING;
    }
    for (int j = 0; follows && j < PISRL_ACTIONS; j++)
        if (!isfinite(teacher_action[j]) || PISRL_HAS_NETWORK) follows = 0;
    for (int k = 0; k < PISRL_FEEDFORWARD; k++) {
        const pisrl_filter *filter = &pisrl_feedforward[k];
        forward[filter->target] += pisrl_advance(filter, state->loads, now, state->forward[k]);
    }
    acting = follows ? -1 : state->reason != PISRL_REASON_NONE;
    for (int set = 0; set < 2; set++)
        pisrl_step_loops(state, set, observation, forward, set == acting && set != state->acting);
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        const pisrl_loop *loop = &pisrl_loops[0][j];
        const pisrl_real old = follows ? teacher_action[j] : state->pids[1][j].asked;
        const pisrl_real taught = pisrl_clip(old, loop->low, loop->high), last = state->correction[j];
        const pisrl_real own = acting ? taught : pisrl_clip(state->pids[0][j].asked, loop->low, loop->high);
        pisrl_real correction = pisrl_clip(own - taught, last - pisrl_bounds[1][j], last + pisrl_bounds[1][j]);
        correction = pisrl_clip(correction, -pisrl_bounds[0][j], pisrl_bounds[0][j]);
        action[j] = (float)pisrl_clip(taught + correction, loop->low, loop->high);
        state->applied[j] = action[j];
        state->correction[j] = action[j] - taught;
        state->measured[j] = observation[loop->measure];
    }
    state->started = 1, state->acting = acting, state->slot = (now + 1) % PISRL_SLOTS;
    risk = (float)(state->reason != PISRL_REASON_NONE);
#if PISRL_HAS_NETWORK
    /* The network corrects the blocks' action, and the integrals do not follow that correction. */
    state->network.hand_over = state->hand_over;
    risk = pisrl_network_act(&state->network, observation, action, action);
    if (!state->reason) state->reason = state->network.reason;
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        state->added[j] = action[j] - state->applied[j];
        state->applied[j] = action[j];
    }
#endif
    return risk;
}

#endif

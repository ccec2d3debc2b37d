/* A controller written by pisrl_torch, in C99. Header format 3.
 *
 * Policy: kind correction.
 * Sample time: 1, in the plant's unit of time. It holds for no other.
 * Verdict against the teacher: none is recorded.
 *
 * action[0] from 0 to 1
 *
 *     pisrl_state state;
 *     pisrl_reset(&state);                                             at the start of an episode
 *     risk = pisrl_act(&state, observation, teacher_action, action);   once in every sample
 *
 * The arrays are float, in the system's own units. Always give the teacher's real action. The
 * risk is the teacher's share of the action: 0 in known states, and 1 where the teacher takes over.
 * state.reason says why it does. While you set state.hand_over, the teacher has every step.
 *
 * The tables take 428 bytes of read-only memory in each file that calls pisrl_act. Nothing is
 * allocated, and every loop has a fixed bound. Sums are in double, as in training. Define
 * PISRL_SINGLE before including this file to do them in float, for a chip without double hardware.
 *
 * Targets: any with a C99 compiler, math.h and IEEE 754 float, such as a PC or a Cortex-M. On an
 * 8-bit AVR the tables are copied to RAM, so only a small policy fits, and double is float. If the
 * C library has no asinh, define PISRL_ASINH(x) before including this file; for AVR that is done.
 */
#ifndef PISRL_H_C7E1A173
#define PISRL_H_C7E1A173

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This option would remove the checks for NaN. Add -fno-finite-math-only after it."
#endif

#if defined(PISRL_SINGLE) || defined(PISRL_SINGLE)
typedef float pisrl_real;
#define PISRL_SQRT sqrtf
#define PISRL_ABS fabsf
#else
typedef double pisrl_real;
#define PISRL_SQRT sqrt
#define PISRL_ABS fabs
#endif

#if defined(PISRL_ASINH)
#elif defined(__AVR__)
#define PISRL_ASINH(x) copysign(log(fabs(x) + hypot(x, 1)), x)
#elif defined(PISRL_SINGLE) || defined(PISRL_SINGLE)
#define PISRL_ASINH asinhf
#else
#define PISRL_ASINH asinh
#endif

#define PISRL_OBSERVATIONS 3
#define PISRL_ACTIONS 1
#define PISRL_TABLE_BYTES 428
#define PISRL_SAMPLE_TIME ((pisrl_real)1.0)
#define PISRL_CASES 1
#define PISRL_REACH ((pisrl_real)20.0)
#define PISRL_THETA ((pisrl_real)10.0)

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

typedef struct {
    pisrl_real shift[1];
    pisrl_real last_teacher[1];
    pisrl_real applied[1];
    pisrl_real lagged_teacher[1];
    pisrl_real offset[1];
    pisrl_real range_cut[1];
    pisrl_real mean_correction[1];
    pisrl_real integrand[1];
    pisrl_real conflict[1];
    pisrl_real trim[1];
    pisrl_real teacher_error[1];
    pisrl_real centre[1];
    pisrl_real direction[1];
    pisrl_real stroke[1];
    pisrl_real swings[1];
    pisrl_real clock[1];
    pisrl_real duration[1];
    pisrl_real cycles[1];
    pisrl_real last_observation[3];
    pisrl_real move[3];
    pisrl_real quantum[3];
    pisrl_real repeats[3];
    pisrl_real rest[3];
    pisrl_real bias[3];
    pisrl_real missed_move[3];
    pisrl_real stuck[3];
    pisrl_real plant_error[3];
    pisrl_real started[1];
    pisrl_real valid_steps[1];
    pisrl_real distrust[1];
    pisrl_real handed_over[1];
    pisrl_real alarm[1];
    pisrl_real wait[1];
    pisrl_real back_off[1];
} pisrl_memory;

typedef struct {
    float correction[PISRL_ACTIONS]; /* the last action minus the teacher's */
    int reason;                      /* of the last step, from the list above */
    int hand_over;                   /* yours to set and to clear */
    pisrl_memory memory;             /* the guard's */
} pisrl_state;

static const float pisrl_action_low[1] = {
.0f
};

static const float pisrl_action_high[1] = {
1.0f
};

static const float pisrl_key_scale[3] = {
1.0f,1.0f,1.0f
};

static const float pisrl_case_states[1][3] = {
{1.0f,1.0f,1.0f}
};

static const float pisrl_centre[3] = {
.0f,.0f,.0f
};

static const float pisrl_scale[3] = {
1.0f,1.0f,1.0f
};

static const float pisrl_readout[4][1] = {
{-.6f},{-4.0f},{4.0f},{.0f}
};

static const float pisrl_guard_max_repeats[3] = {
2.0f,1e+30f,1e+30f
};

static const float pisrl_guard_resolution[3] = {
7.352363e-08f,3.8979753e-08f,.0f
};

static const float pisrl_guard_jump[3] = {
.20959456f,.007795951f,.0f
};

static const float pisrl_guard_max_missed_move[3] = {
.12797874f,1e+30f,1e+30f
};

static const float pisrl_guard_window[1] = {
100.0f
};

static const float pisrl_guard_plant_model[27] = {
-.033111174f,.0f,.0f,-.05703295f,.0f,.0f,-.003048388f,.0f,.0f,.0f,.0f,.0f,-.0031977845f,
.0f,.0f,.0f,.0f,.0f,.0f,.0f,.0f,.13947453f,.0f,.0f,.00025517438f,.0f,.0f
};

static const float pisrl_guard_plant_weights[3] = {
305.99197f,.0f,.0f
};

static const float pisrl_guard_dead_time[3] = {
.0f,.0f,.0f
};

static const float pisrl_guard_teacher_low[1] = {
.02f
};

static const float pisrl_guard_teacher_high[1] = {
.98f
};

static const float pisrl_guard_teacher_model[12] = {
1.4004927e-08f,-.039999966f,.040000003f,.0f,1.5331769e-07f,.0f,.0f,-.6399996f,.0f,.0f,
-7.706693e-08f,-8.2362696e-08f
};

static const float pisrl_guard_teacher_weights[1] = {
1388.6499f
};

static const float pisrl_guard_span[1] = {
1.0f
};

static const float pisrl_guard_set_point_model[12] = {
.0f,.0f,.0f,.0f,.0f,.0f,.0f,.0f,.0f,.0f,.0f,.0f
};

static const float pisrl_guard_max_teacher_error[1] = {
1.2f
};

static const float pisrl_guard_dead_band[1] = {
.039768577f
};

static const float pisrl_guard_longest_swing[1] = {
.0f
};

static const float pisrl_guard_max_swings[1] = {
6.269572f
};

static const float pisrl_guard_is_set_point[3] = {
.0f,1.0f,1.0f
};

static const float pisrl_guard_max_plant_error[3] = {
1.5f,1.5f,1.5f
};

static const float pisrl_guard_integral_rate[1] = {
.062499996f
};

static const float pisrl_guard_max_offset[1] = {
.3987041f
};

static const float pisrl_guard_max_growth[1] = {
1e+30f
};

static const float pisrl_guard_washout[1] = {
.0f
};

static const float pisrl_guard_trim_rate[1] = {
.0f
};

static inline pisrl_real pisrl_clip(pisrl_real value, pisrl_real low, pisrl_real high)
{
    return value < low ? low : value > high ? high : value;
}

static inline pisrl_real pisrl_min(pisrl_real a, pisrl_real b) { return b < a ? b : a; }
static inline pisrl_real pisrl_max(pisrl_real a, pisrl_real b) { return b > a ? b : a; }

/* The policy's share of the action, from 0 to 1. It also finds the nearest case, if any. */
static inline pisrl_real pisrl_trust(const float *observation, long *nearest)
{
    (void)observation, (void)nearest;
    /* Sums in float only rule cases out, with room for their rounding. The rest are redone. */
    float key[PISRL_OBSERVATIONS], slack = 1e-18f, limit;
    pisrl_real best = PISRL_REACH * PISRL_REACH, distance, trust = 1;
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
        key[i] = observation[i] * pisrl_key_scale[i];
        slack += 1e-6f * fabsf(key[i]);
    }
    limit = (float)PISRL_REACH * 1.0001f + slack;
    for (long c = 0; c < PISRL_CASES; c++) {
        const float most = limit * limit;
        float rough = 0;
        pisrl_real square = 0;
        for (int i = 0; i < PISRL_OBSERVATIONS && rough <= most; i++) {
            const float gap = key[i] - pisrl_case_states[c][i] * pisrl_key_scale[i];
            rough += gap * gap;
        }
        if (!(rough <= most)) continue;
        for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
            const float case_key = pisrl_case_states[c][i] * pisrl_key_scale[i];
            const pisrl_real gap = (pisrl_real)key[i] - case_key;
            square += gap * gap;
        }
        if (square < best) {
            best = square;
            *nearest = c;
            limit = sqrtf((float)best) * 1.0001f + slack;
        }
    }
    distance = PISRL_SQRT(best);
    if (*nearest < 0 || !(distance < PISRL_REACH)) return 0;
    if (distance > PISRL_THETA) trust *= (PISRL_REACH - distance) / (PISRL_REACH - PISRL_THETA);
    return trust;
}

/* What the policy has learned for this state. */
static inline void pisrl_propose(const float *observation, const float *teacher, long nearest,
                                 pisrl_real *output)
{
    (void)observation, (void)teacher, (void)nearest;
    pisrl_real z[PISRL_OBSERVATIONS];
    for (int j = 0; j < PISRL_ACTIONS; j++) output[j] = pisrl_readout[0][j];
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
        z[i] = ((pisrl_real)observation[i] - pisrl_centre[i]) * pisrl_scale[i];
        for (int j = 0; j < PISRL_ACTIONS; j++) output[j] += z[i] * pisrl_readout[1 + i][j];
    }
}

/* The guard: the trust after its alarms, the fallback action, and the clipped proposal.
 * It is generated from pisrl_torch/guard/step.py, which explains each part. */
static inline void pisrl_guard(pisrl_memory *memory, const float *observation,
                               const float *teacher_action, const float *correction,
                               const pisrl_real *proposal, const pisrl_real *trust,
                               const pisrl_real *lost, const pisrl_real *asked,
                               pisrl_real *out_trust, pisrl_real *out_reason,
                               pisrl_real *out_fallback, pisrl_real *out_allowed)
{
    (void)memory, (void)observation, (void)correction;
    pisrl_real new_last_observation[3], v43[1], v44[1], v45[3], v46[3], v47[3], new_repeats[3],
        new_applied[1], v54[9], v56[3] = {0}, new_rest[3], new_bias[3], v59[3], v61[3], v62[3],
        new_missed_move[3], new_stuck[3], v66[1], v67[3], v68[1], v69[1], new_valid_steps[1],
        v71[1], v72[1], new_last_teacher[1], v76[1], v77[12], v79[1] = {0}, v81[1], v83[1],
        v85[1] = {0}, v86[1], new_teacher_error[1], v89[1], v91[1], new_centre[1], v93[1],
        v94[1], v95[1], new_stroke[1], v97[1], new_swings[1], new_cycles[1], v102[1], v104[1],
        new_plant_error[3], v107[1], v108[1], new_wait[1], new_alarm[1], v111[1], v112[1],
        v116[1], v117[1], v118[1], v119[1], v120[1], new_distrust[1], v122[1], v123[1], v124[1],
        v125[1], v126[1], new_offset[1], v129[1], v130[1], new_range_cut[1], v133[1], v137[1],
        new_shift[1], new_lagged_teacher[1], new_mean_correction[1], new_move[3], v143[12],
        v144[1] = {0}, new_integrand[1], new_conflict[1], new_trim[1], new_direction[1],
        new_clock[1], new_duration[1], new_quantum[3], new_started[1], new_handed_over[1],
        new_back_off[1];
    for (int i = 0; i < 3; i++) new_last_observation[i] = ((pisrl_real)lost[0] > 0 ? memory->last_observation[i] : (pisrl_real)observation[i]);
    v43[0] = (1 - (pisrl_real)lost[0]);
    v44[0] = (v43[0] * (pisrl_real)(0 < memory->valid_steps[0]));
    for (int i = 0; i < 3; i++) v45[i] = (v44[0] * (new_last_observation[i] - memory->last_observation[i]));
    for (int i = 0; i < 3; i++) v46[i] = PISRL_ABS(v45[i]);
    for (int i = 0; i < 3; i++) v47[i] = (v44[0] * (1 - (pisrl_real)(0 < v46[i])));
    for (int i = 0; i < 3; i++) new_repeats[i] = (v47[i] > 0 ? (memory->repeats[i] + (pisrl_real)(0 < memory->repeats[i])) : pisrl_max(((pisrl_real)(((pisrl_real)pisrl_guard_resolution[i] + (PISRL_ABS(new_last_observation[i]) * (pisrl_real)2e-06)) < v46[i]) * pisrl_max((pisrl_real)((v46[i] * (pisrl_real)0.03) < PISRL_ABS((v46[i] - memory->quantum[i]))), (pisrl_real)(((pisrl_real)pisrl_guard_jump[i] * (pisrl_real)0.03) < v46[i]))), (1 - v44[0])));
    new_applied[0] = (memory->last_teacher[0] + (pisrl_real)correction[0]);
    v54[0 + 0] = 1;
    for (int i = 0; i < 3; i++) v54[1 + i] = memory->last_observation[i];
    for (int i = 0; i < 3; i++) v54[4 + i] = memory->move[i];
    v54[7 + 0] = new_applied[0];
    v54[8 + 0] = ((pisrl_real)(1 < memory->valid_steps[0]) * (new_applied[0] - memory->applied[0]));
    for (int i = 0; i < 3; i++) for (int k = 0; k < 9; k++) v56[i] += v54[k] * (pisrl_real)pisrl_guard_plant_model[k * 3 + i];
    for (int i = 0; i < 3; i++) new_rest[i] = (v47[i] > 0 ? (memory->rest[i] + 1) : 0);
    for (int i = 0; i < 3; i++) new_bias[i] = (memory->bias[i] + (((pisrl_real)(new_rest[i] < 10) / pisrl_max(((new_rest[i] - 3) + 1), 1)) * (v56[i] - memory->bias[i])));
    for (int i = 0; i < 3; i++) v59[i] = (v56[i] - ((pisrl_real)(3 < new_rest[i]) * new_bias[i]));
    for (int i = 0; i < 3; i++) v61[i] = ((pisrl_real)0.15 / pisrl_max((pisrl_real)pisrl_guard_plant_weights[i], (pisrl_real)9.999999999999999e-31));
    for (int i = 0; i < 3; i++) v62[i] = (v59[i] - pisrl_min(pisrl_max(v59[i], (0 - v61[i])), v61[i]));
    for (int i = 0; i < 3; i++) new_missed_move[i] = (v47[i] > 0 ? (((1 - (5 / (pisrl_real)pisrl_guard_window[0])) * memory->missed_move[i]) + v62[i]) : 0);
    for (int i = 0; i < 3; i++) new_stuck[i] = (PISRL_ABS((new_last_observation[i] - memory->last_observation[i])) > 0 ? 0 : pisrl_max(memory->stuck[i], pisrl_max((pisrl_real)((pisrl_real)pisrl_guard_max_repeats[i] < new_repeats[i]), ((pisrl_real)((pisrl_real)pisrl_guard_max_missed_move[i] < (PISRL_ABS(new_missed_move[i]) - ((pisrl_real)pisrl_guard_dead_time[i] * PISRL_ABS(v62[i])))) * ((pisrl_real)(1 < new_rest[i]) * (pisrl_real)(memory->alarm[0] < 1))))));
    v66[0] = new_stuck[0];
    for (int i = 0; i < 3; i++) v66[0] = pisrl_max(v66[0], new_stuck[i]);
    for (int i = 0; i < 3; i++) v67[i] = PISRL_ABS((v45[i] - v56[i]));
    v68[0] = (pisrl_real)((pisrl_real)pisrl_guard_jump[0] < v67[0]);
    for (int i = 0; i < 3; i++) v68[0] = pisrl_max(v68[0], (pisrl_real)((pisrl_real)pisrl_guard_jump[i] < v67[i]));
    v69[0] = (v44[0] * v68[0]);
    new_valid_steps[0] = (v43[0] * (v69[0] > 0 ? 1 : pisrl_min((memory->valid_steps[0] + 1), 4)));
    v71[0] = pisrl_max((pisrl_real)lost[0], v66[0]);
    v72[0] = (((pisrl_real)(3 < new_valid_steps[0]) * (1 - v71[0])) * (pisrl_real)trust[0]);
    new_last_teacher[0] = ((pisrl_real)(PISRL_ABS((pisrl_real)teacher_action[0]) < (pisrl_real)1e+30) > 0 ? (pisrl_real)teacher_action[0] : memory->last_teacher[0]);
    v76[0] = (memory->started[0] * (new_last_teacher[0] - memory->last_teacher[0]));
    v77[0 + 0] = 1;
    for (int i = 0; i < 3; i++) v77[1 + i] = memory->last_observation[i];
    for (int i = 0; i < 3; i++) v77[4 + i] = memory->move[i];
    for (int i = 0; i < 3; i++) v77[7 + i] = v45[i];
    v77[10 + 0] = memory->last_teacher[0];
    v77[11 + 0] = (pisrl_real)correction[0];
    for (int k = 0; k < 12; k++) v79[0] += v77[k] * (pisrl_real)pisrl_guard_teacher_model[k * 1 + 0];
    v81[0] = (v79[0] * (pisrl_real)pisrl_guard_teacher_weights[0]);
    v83[0] = (PISRL_ABS(v76[0]) > 0 ? 0 : (((pisrl_real)(1 < PISRL_ABS(v81[0])) * (pisrl_real)((v81[0] * memory->offset[0]) < 0)) * (pisrl_real)(((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.08) < PISRL_ABS(memory->offset[0]))));
    for (int k = 0; k < 12; k++) v85[0] += v77[k] * (pisrl_real)pisrl_guard_set_point_model[k * 1 + 0];
    v86[0] = (v85[0] / 2);
    new_teacher_error[0] = (memory->teacher_error[0] + ((((((v72[0] * (pisrl_real)((pisrl_real)pisrl_guard_teacher_low[0] < pisrl_min(new_last_teacher[0], memory->last_teacher[0]))) * (pisrl_real)(pisrl_max(new_last_teacher[0], memory->last_teacher[0]) < (pisrl_real)pisrl_guard_teacher_high[0])) * (1 - v83[0])) > 0 ? pisrl_min(pisrl_max(((PISRL_ABS(((v76[0] - v79[0]) - v86[0])) - PISRL_ABS(v86[0])) * (pisrl_real)pisrl_guard_teacher_weights[0]), 0), 6) : 0) - memory->teacher_error[0]) / 24));
    v89[0] = (new_teacher_error[0] / (pisrl_real)pisrl_guard_max_teacher_error[0]);
    v89[0] = pisrl_max(v89[0], (new_teacher_error[0] / (pisrl_real)pisrl_guard_max_teacher_error[0]));
    v91[0] = ((pisrl_real)(1 < memory->valid_steps[0]) * ((pisrl_real)pisrl_guard_dead_band[0] / 2));
    new_centre[0] = pisrl_min(pisrl_max(memory->centre[0], (new_applied[0] - v91[0])), (new_applied[0] + v91[0]));
    v93[0] = ((pisrl_real)(1 < memory->valid_steps[0]) * (new_centre[0] - memory->centre[0]));
    v94[0] = (pisrl_real)((v93[0] * memory->direction[0]) < 0);
    v95[0] = (v94[0] > 0 ? 0 : memory->stroke[0]);
    new_stroke[0] = pisrl_min((v95[0] + (PISRL_ABS(v93[0]) / (pisrl_real)pisrl_guard_dead_band[0])), 1);
    v97[0] = (pisrl_real)(memory->distrust[0] < 1);
    new_swings[0] = (((v69[0] > 0 ? (pisrl_real)0.5 : (1 - (1 / (pisrl_real)pisrl_guard_window[0]))) * memory->swings[0]) + ((new_stroke[0] - v95[0]) * v97[0]));
    new_cycles[0] = ((pisrl_real)((pisrl_real)pisrl_guard_longest_swing[0] < memory->clock[0]) > 0 ? 0 : (pisrl_max((memory->cycles[0] + (v94[0] * (pisrl_max((pisrl_real)((memory->duration[0] * (pisrl_real)1.6) < memory->clock[0]), (pisrl_real)((memory->clock[0] * (pisrl_real)1.6) < memory->duration[0])) > 0 ? (pisrl_real)-1.5 : 1))), 0) * v97[0]));
    v102[0] = (pisrl_max(new_swings[0], (new_cycles[0] - 3)) / (pisrl_real)pisrl_guard_max_swings[0]);
    v102[0] = pisrl_max(v102[0], (pisrl_max(new_swings[0], (new_cycles[0] - 3)) / (pisrl_real)pisrl_guard_max_swings[0]));
    v104[0] = (PISRL_ABS(v45[0]) * (pisrl_real)pisrl_guard_is_set_point[0]);
    for (int i = 0; i < 3; i++) v104[0] = pisrl_max(v104[0], (PISRL_ABS(v45[i]) * (pisrl_real)pisrl_guard_is_set_point[i]));
    for (int i = 0; i < 3; i++) new_plant_error[i] = (memory->plant_error[i] + (((v72[0] > 0 ? pisrl_min(pisrl_max(((v67[i] - v104[0]) * (pisrl_real)pisrl_guard_plant_weights[i]), 0), 6) : 0) - memory->plant_error[i]) / 24));
    v107[0] = (new_plant_error[0] / (pisrl_real)pisrl_guard_max_plant_error[0]);
    for (int i = 0; i < 3; i++) v107[0] = pisrl_max(v107[0], (new_plant_error[i] / (pisrl_real)pisrl_guard_max_plant_error[i]));
    v108[0] = (memory->alarm[0] > 0 ? 0 : ((pisrl_real)(1 < v89[0]) > 0 ? 8 : ((pisrl_real)(1 < v102[0]) > 0 ? 6 : ((pisrl_real)(1 < v107[0]) * ((pisrl_real)((pisrl_real)0.6 < v102[0]) > 0 ? 6 : 7)))));
    new_wait[0] = (v108[0] > 0 ? (((PISRL_ABS((v108[0] - 6)) > 0 ? 3 : 10) * (memory->back_off[0] + 1)) * (pisrl_real)pisrl_guard_window[0]) : pisrl_max((memory->wait[0] - 1), ((((pisrl_real)(0 < memory->alarm[0]) * pisrl_max((pisrl_real)((pisrl_real)0.75 < pisrl_max(v107[0], v89[0])), v71[0])) * (pisrl_real)0.5) * (pisrl_real)pisrl_guard_window[0])));
    new_alarm[0] = (v108[0] > 0 ? v108[0] : (new_wait[0] > 0 ? memory->alarm[0] : 0));
    v111[0] = ((pisrl_real)lost[0] > 0 ? 4 : (v66[0] > 0 ? 5 : ((pisrl_real)asked[0] > 0 ? 3 : new_alarm[0])));
    v112[0] = (v111[0] > 0 ? 0 : (pisrl_real)trust[0]);
    out_trust[0] = pisrl_min(v112[0], ((pisrl_real)1.1 - memory->distrust[0]));
    out_reason[0] = (v111[0] > 0 ? v111[0] : (v112[0] > 0 ? ((pisrl_real)(out_trust[0] < v112[0]) * 2) : 1));
    v116[0] = ((pisrl_real)correction[0] - memory->offset[0]);
    v117[0] = (memory->started[0] * (new_last_teacher[0] - memory->lagged_teacher[0]));
    v118[0] = (memory->offset[0] + ((pisrl_real)pisrl_guard_integral_rate[0] * ((v116[0] * (((pisrl_real)(0 < (v116[0] * v117[0])) * (1 - (pisrl_real)((v116[0] * memory->offset[0]) < 0))) > 0 ? (pisrl_real)0.3333333333333333 : 1)) * (1 - memory->distrust[0]))));
    v119[0] = ((pisrl_real)pisrl_guard_integral_rate[0] > 0 ? ((pisrl_real)(memory->distrust[0] < 1) > 0 ? v118[0] : pisrl_min(pisrl_max(v118[0], pisrl_min((pisrl_real)correction[0], 0)), pisrl_max((pisrl_real)correction[0], 0))) : 0);
    v120[0] = (PISRL_ABS(v76[0]) - PISRL_ABS(v79[0]));
    new_distrust[0] = (1 - out_trust[0]);
    v122[0] = ((1 / pisrl_max((pisrl_real)pisrl_guard_integral_rate[0], (pisrl_real)1e-09)) - 1);
    v123[0] = pisrl_max(((v122[0] * 4) - memory->handed_over[0]), 1);
    v124[0] = (v119[0] * (((pisrl_max((pisrl_real)(new_last_teacher[0] < (pisrl_real)pisrl_guard_teacher_low[0]), (pisrl_real)((pisrl_real)pisrl_guard_teacher_high[0] < new_last_teacher[0])) * (1 - v69[0])) * ((pisrl_real)(((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.04) < v120[0]) * (pisrl_real)(6 < (v120[0] * (pisrl_real)pisrl_guard_teacher_weights[0])))) > 0 ? 1 : ((new_distrust[0] * (1 - pisrl_max((pisrl_real)lost[0], (v66[0] * (pisrl_real)(v122[0] < v123[0]))))) / v123[0])));
    v125[0] = (v119[0] - v124[0]);
    v126[0] = (v124[0] + pisrl_min(pisrl_max((v66[0] * v76[0]), pisrl_min(v125[0], 0)), pisrl_max(v125[0], 0)));
    new_offset[0] = (v119[0] - v126[0]);
    out_fallback[0] = ((pisrl_real)teacher_action[0] + new_offset[0]);
    v129[0] = ((pisrl_real)pisrl_guard_span[0] - memory->range_cut[0]);
    v130[0] = PISRL_ABS(new_offset[0]);
    new_range_cut[0] = pisrl_min(pisrl_max(((pisrl_real)pisrl_guard_span[0] - (((1 - v71[0]) * pisrl_max(v83[0], (pisrl_real)((new_offset[0] > 0 ? (new_last_teacher[0] - (pisrl_real)pisrl_guard_teacher_low[0]) : ((pisrl_real)pisrl_guard_teacher_high[0] - new_last_teacher[0])) < ((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.08)))) > 0 ? (pisrl_min(v129[0], pisrl_max(v130[0], ((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.25))) - ((((pisrl_real)pisrl_guard_integral_rate[0] * (1 - (pisrl_real)(0 < (v79[0] * new_offset[0])))) * v130[0]) / 6)) : (v129[0] + ((pisrl_real)pisrl_guard_integral_rate[0] * ((pisrl_max((v129[0] - v130[0]), 0) / 4) + ((pisrl_real)pisrl_guard_span[0] / 100)))))), 0), (pisrl_real)pisrl_guard_span[0]);
    v133[0] = pisrl_min(((pisrl_real)pisrl_guard_span[0] - new_range_cut[0]), (pisrl_real)pisrl_guard_max_offset[0]);
    out_allowed[0] = pisrl_min(pisrl_max((((pisrl_real)proposal[0] + memory->trim[0]) + memory->shift[0]), ((pisrl_real)teacher_action[0] + pisrl_max((0 - ((pisrl_real)pisrl_guard_integral_rate[0] > 0 ? (v133[0] + (v122[0] * pisrl_max((v133[0] + new_offset[0]), 0))) : (pisrl_real)1e+30)), pisrl_min(((pisrl_real)correction[0] - (pisrl_real)pisrl_guard_max_growth[0]), new_offset[0])))), ((pisrl_real)teacher_action[0] + pisrl_min(((pisrl_real)pisrl_guard_integral_rate[0] > 0 ? (v133[0] + (v122[0] * pisrl_max((v133[0] - new_offset[0]), 0))) : (pisrl_real)1e+30), pisrl_max(((pisrl_real)correction[0] + (pisrl_real)pisrl_guard_max_growth[0]), new_offset[0]))));
    v137[0] = (out_trust[0] > 0 ? (out_trust[0] * (out_allowed[0] - (pisrl_real)teacher_action[0])) : 0);
    new_shift[0] = ((memory->shift[0] - ((pisrl_real)pisrl_guard_washout[0] * v137[0])) - ((pisrl_real)(0 < (pisrl_real)pisrl_guard_trim_rate[0]) * v126[0]));
    new_lagged_teacher[0] = (new_last_teacher[0] - ((1 - (pisrl_real)pisrl_guard_integral_rate[0]) * v117[0]));
    new_mean_correction[0] = (memory->mean_correction[0] + ((pisrl_real)pisrl_guard_trim_rate[0] * (v137[0] - memory->mean_correction[0])));
    for (int i = 0; i < 3; i++) new_move[i] = (v69[0] > 0 ? 0 : v45[i]);
    v143[0 + 0] = 0;
    for (int i = 0; i < 3; i++) v143[1 + i] = (memory->move[i] * 0);
    for (int i = 0; i < 3; i++) v143[4 + i] = memory->move[i];
    for (int i = 0; i < 3; i++) v143[7 + i] = new_move[i];
    v143[10 + 0] = ((pisrl_real)pisrl_guard_trim_rate[0] * 0);
    v143[11 + 0] = (pisrl_real)correction[0];
    for (int k = 0; k < 12; k++) v144[0] += v143[k] * (pisrl_real)pisrl_guard_teacher_model[k * 1 + 0];
    new_integrand[0] = (((1 - (pisrl_real)pisrl_guard_trim_rate[0]) * memory->integrand[0]) + ((pisrl_real)(1 < new_valid_steps[0]) * (v76[0] - v144[0])));
    new_conflict[0] = (((pisrl_real)((new_mean_correction[0] * (new_integrand[0] + (new_mean_correction[0] * (pisrl_real)0.3))) < 0) * (pisrl_max((1 - (pisrl_real)(0 < (pisrl_real)pisrl_guard_integral_rate[0])), (pisrl_real)(0 < (new_mean_correction[0] * (v137[0] - new_mean_correction[0])))) + (pisrl_real)((pisrl_real)0.5 < memory->conflict[0]))) > 0 ? (memory->conflict[0] + (pisrl_real)pisrl_guard_trim_rate[0]) : 0);
    new_trim[0] = (memory->trim[0] - ((((pisrl_real)((pisrl_real)0.5 < new_conflict[0]) * pisrl_min(((pisrl_real)pisrl_guard_trim_rate[0] / (pisrl_real)0.3), (pisrl_real)0.5)) * v137[0]) * (pisrl_real)(0 < (v137[0] * new_mean_correction[0]))));
    new_direction[0] = (PISRL_ABS(v93[0]) > 0 ? v93[0] : memory->direction[0]);
    new_clock[0] = (v94[0] > 0 ? 1 : (memory->clock[0] + 1));
    new_duration[0] = (v94[0] > 0 ? memory->clock[0] : memory->duration[0]);
    for (int i = 0; i < 3; i++) new_quantum[i] = ((v46[i] * memory->quantum[i]) > 0 ? pisrl_min(v46[i], memory->quantum[i]) : (v46[i] + memory->quantum[i]));
    new_started[0] = pisrl_max(memory->started[0], v43[0]);
    new_handed_over[0] = ((pisrl_real)(new_distrust[0] < 1) > 0 ? 0 : ((memory->handed_over[0] + 1) - (pisrl_real)lost[0]));
    new_back_off[0] = (v108[0] > 0 ? pisrl_min((((memory->back_off[0] + 1) * 4) - 1), (pisrl_real)1000.0) : ((new_alarm[0] > 0 ? 1 : (1 - ((pisrl_real)0.01 / (pisrl_real)pisrl_guard_window[0]))) * memory->back_off[0]));
    memory->shift[0] = new_shift[0];
    memory->last_teacher[0] = new_last_teacher[0];
    memory->applied[0] = new_applied[0];
    memory->lagged_teacher[0] = new_lagged_teacher[0];
    memory->offset[0] = new_offset[0];
    memory->range_cut[0] = new_range_cut[0];
    memory->mean_correction[0] = new_mean_correction[0];
    memory->integrand[0] = new_integrand[0];
    memory->conflict[0] = new_conflict[0];
    memory->trim[0] = new_trim[0];
    memory->teacher_error[0] = new_teacher_error[0];
    memory->centre[0] = new_centre[0];
    memory->direction[0] = new_direction[0];
    memory->stroke[0] = new_stroke[0];
    memory->swings[0] = new_swings[0];
    memory->clock[0] = new_clock[0];
    memory->duration[0] = new_duration[0];
    memory->cycles[0] = new_cycles[0];
    for (int i = 0; i < 3; i++) memory->last_observation[i] = new_last_observation[i];
    for (int i = 0; i < 3; i++) memory->move[i] = new_move[i];
    for (int i = 0; i < 3; i++) memory->quantum[i] = new_quantum[i];
    for (int i = 0; i < 3; i++) memory->repeats[i] = new_repeats[i];
    for (int i = 0; i < 3; i++) memory->rest[i] = new_rest[i];
    for (int i = 0; i < 3; i++) memory->bias[i] = new_bias[i];
    for (int i = 0; i < 3; i++) memory->missed_move[i] = new_missed_move[i];
    for (int i = 0; i < 3; i++) memory->stuck[i] = new_stuck[i];
    for (int i = 0; i < 3; i++) memory->plant_error[i] = new_plant_error[i];
    memory->started[0] = new_started[0];
    memory->valid_steps[0] = new_valid_steps[0];
    memory->distrust[0] = new_distrust[0];
    memory->handed_over[0] = new_handed_over[0];
    memory->alarm[0] = new_alarm[0];
    memory->wait[0] = new_wait[0];
    memory->back_off[0] = new_back_off[0];
}

static inline void pisrl_reset(pisrl_state *state)
{
    for (unsigned i = 0; i < sizeof *state; i++) ((unsigned char *)state)[i] = 0;
}

/* Fills `action`, which may be the same array as `teacher_action`, and returns the risk.
 * An input that is NaN or infinite hands over to the teacher. */
static inline float pisrl_act(pisrl_state *state, const float *observation,
                              const float *teacher_action, float *action)
{
    float teacher[PISRL_ACTIONS], shifted[PISRL_ACTIONS];
    pisrl_real output[PISRL_ACTIONS] = {0}, known = 0, trust, reason, lost;
    pisrl_real fallback[PISRL_ACTIONS], allowed[PISRL_ACTIONS];
    const pisrl_real asked = (pisrl_real)(state->hand_over != 0);
    long nearest = -1;
    int finite_inputs = 1;
    for (int i = 0; i < PISRL_OBSERVATIONS; i++)
        if (!isfinite(observation[i])) finite_inputs = 0;
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        if (!isfinite(teacher_action[j])) finite_inputs = 0;
        teacher[j] = (float)pisrl_clip(teacher_action[j], pisrl_action_low[j], pisrl_action_high[j]);
        shifted[j] = (float)(teacher[j] + state->memory.shift[j]);
    }
    if (finite_inputs) known = pisrl_trust(observation, &nearest);
    if (known > 0) pisrl_propose(observation, shifted, nearest, output);
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        if (!isfinite(output[j])) known = 0;
        output[j] = output[j] + teacher[j];
    }
    lost = (pisrl_real)!finite_inputs;
    pisrl_guard(&state->memory, observation, teacher, state->correction, output, &known, &lost,
                &asked, &trust, &reason, fallback, allowed);
    state->reason = (int)reason;
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        pisrl_real value = fallback[j];
        if (trust > 0) value = trust * allowed[j] + (1 - trust) * value;

        action[j] = (float)pisrl_clip(value, pisrl_action_low[j], pisrl_action_high[j]);
        state->correction[j] = isfinite(teacher[j]) ? action[j] - teacher[j] : 0;
    }
    return 1 - (float)trust;
}

#endif

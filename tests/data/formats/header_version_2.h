/* A controller written by pisrl_torch, in C99. Header format 2.
 *
 * Policy: kind correction.
 * Verdict against the teacher: none is recorded.
 *
 * action[0] from 0 to 1
 *
 *     pisrl_state state;
 *     pisrl_reset(&state);                                             at the start of an episode
 *     risk = pisrl_act(&state, observation, teacher_action, action);   once in every step
 *
 * The arrays are float, in the system's own units. Always give the teacher's real action. The
 * risk is the teacher's share of the action: 0 in known states, and 1 where the teacher takes over.
 * state.reason says why it does. While you set state.hand_over, the teacher has every step.
 *
 * The tables take 356 bytes of read-only memory in each file that calls pisrl_act. Nothing is
 * allocated, and every loop has a fixed bound. Sums are in double, as in training. Define
 * PISRL_SINGLE before including this file to do them in float, for a chip without double hardware.
 */
#ifndef PISRL_H_CEF5181D
#define PISRL_H_CEF5181D

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This option would remove the checks for NaN. Add -fno-finite-math-only after it."
#endif

#if defined(PISRL_SINGLE) || defined(PISRL_SINGLE)
typedef float pisrl_real;
#define PISRL_SQRT sqrtf
#define PISRL_ASINH asinhf
#define PISRL_ABS fabsf
#else
typedef double pisrl_real;
#define PISRL_SQRT sqrt
#define PISRL_ASINH asinh
#define PISRL_ABS fabs
#endif

#define PISRL_OBSERVATIONS 3
#define PISRL_ACTIONS 1
#define PISRL_TABLE_BYTES 356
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
    pisrl_real started[1];
    pisrl_real age[1];
    pisrl_real doubt[1];
    pisrl_real alarm[1];
    pisrl_real wait[1];
    pisrl_real back_off[1];
    pisrl_real last_seen[3];
    pisrl_real move[3];
    pisrl_real repeats[3];
    pisrl_real owed[3];
    pisrl_real stuck[3];
    pisrl_real misfit[3];
    pisrl_real last_taught[1];
    pisrl_real turn[1];
    pisrl_real applied[1];
    pisrl_real slow_taught[1];
    pisrl_real offset[1];
    pisrl_real cut[1];
    pisrl_real surprise[1];
    pisrl_real centre[1];
    pisrl_real heading[1];
    pisrl_real leg[1];
    pisrl_real swings[1];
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

static const float pisrl_guard_most_repeats[3] = {
2.0f,1e+30f,1e+30f
};

static const float pisrl_guard_resolution[3] = {
7.352363e-08f,3.8979753e-08f,.0f
};

static const float pisrl_guard_most_owed[3] = {
.12797874f,1e+30f,1e+30f
};

static const float pisrl_guard_plant_model[27] = {
-.033111174f,.0f,.0f,-.05703295f,.0f,.0f,-.003048388f,.0f,.0f,.0f,.0f,.0f,-.0031977845f,
.0f,.0f,.0f,.0f,.0f,.0f,.0f,.0f,.13947453f,.0f,.0f,.00025517438f,.0f,.0f
};

static const float pisrl_guard_set_points[3] = {
.0f,1.0f,1.0f
};

static const float pisrl_guard_jump[3] = {
.20959456f,.007795951f,.0f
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

static const float pisrl_guard_most_surprise[1] = {
1.2f
};

static const float pisrl_guard_window[1] = {
100.0f
};

static const float pisrl_guard_dead_band[1] = {
.039768577f
};

static const float pisrl_guard_most_swings[1] = {
6.269572f
};

static const float pisrl_guard_plant_weights[3] = {
305.99197f,.0f,.0f
};

static const float pisrl_guard_most_misfit[3] = {
1.5f,1.5f,1.5f
};

static const float pisrl_guard_pace[1] = {
.062499996f
};

static const float pisrl_guard_most_offset[1] = {
.3987041f
};

static const float pisrl_guard_most_push[1] = {
1e+30f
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
static inline void pisrl_propose(const float *observation, const float *taught, long nearest,
                                 pisrl_real *output)
{
    (void)observation, (void)taught, (void)nearest;
    pisrl_real z[PISRL_OBSERVATIONS];
    for (int j = 0; j < PISRL_ACTIONS; j++) output[j] = pisrl_readout[0][j];
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
        z[i] = ((pisrl_real)observation[i] - pisrl_centre[i]) * pisrl_scale[i];
        for (int j = 0; j < PISRL_ACTIONS; j++) output[j] += z[i] * pisrl_readout[1 + i][j];
    }
}

/* What the steps so far make of that share, the action to fall back on, and the range that a
 * proposal is held to. It is made from pisrl_torch/guard/step.py, which explains each part. */
static inline void pisrl_guard(pisrl_memory *memory, const float *seen, const float *taught,
                               const float *correction, const pisrl_real *trust,
                               const pisrl_real *lost, const pisrl_real *asked,
                               pisrl_real *out_trust, pisrl_real *out_reason,
                               pisrl_real *out_fallback, pisrl_real *out_floor,
                               pisrl_real *out_ceiling)
{
    (void)memory, (void)seen, (void)correction;
    pisrl_real new_last_seen[3], v31[1], v32[1], v33[3], v34[3], v35[3], new_repeats[3],
        new_applied[1], v40[9], v42[3] = {0}, new_owed[3], new_stuck[3], v45[1], v47[1], v49[3],
        v50[1], v51[1], new_age[1], v53[1], v54[1], new_last_taught[1], new_turn[1], v59[12],
        v61[1] = {0}, v63[1], v65[1], new_surprise[1], v68[1], v71[1], new_centre[1], v73[1],
        v74[1], new_leg[1], new_swings[1], v78[1], new_misfit[3], v82[1], v83[1], new_wait[1],
        new_alarm[1], v86[1], v87[1], v90[1], v92[1], v93[1], v94[1], new_doubt[1], v96[1],
        v97[1], v98[1], v99[1], v100[1], new_offset[1], v103[1], new_cut[1], v106[1], v107[1],
        new_started[1], new_back_off[1], new_move[3], new_slow_taught[1], new_heading[1];
    for (int i = 0; i < 3; i++) new_last_seen[i] = ((pisrl_real)lost[0] > 0 ? memory->last_seen[i] : (pisrl_real)seen[i]);
    v31[0] = (1 - (pisrl_real)lost[0]);
    v32[0] = (v31[0] * (pisrl_real)(0 < memory->age[0]));
    for (int i = 0; i < 3; i++) v33[i] = (v32[0] * (new_last_seen[i] - memory->last_seen[i]));
    for (int i = 0; i < 3; i++) v34[i] = PISRL_ABS(v33[i]);
    for (int i = 0; i < 3; i++) v35[i] = (v32[0] * (1 - (pisrl_real)(0 < v34[i])));
    for (int i = 0; i < 3; i++) new_repeats[i] = (v35[i] > 0 ? (memory->repeats[i] + (pisrl_real)(0 < memory->repeats[i])) : pisrl_max((pisrl_real)(((pisrl_real)pisrl_guard_resolution[i] + (PISRL_ABS(new_last_seen[i]) * (pisrl_real)2e-06)) < v34[i]), (1 - v32[0])));
    new_applied[0] = (memory->last_taught[0] + (pisrl_real)correction[0]);
    v40[0 + 0] = 1;
    for (int i = 0; i < 3; i++) v40[1 + i] = memory->last_seen[i];
    for (int i = 0; i < 3; i++) v40[4 + i] = memory->move[i];
    v40[7 + 0] = new_applied[0];
    v40[8 + 0] = ((pisrl_real)(1 < memory->age[0]) * (new_applied[0] - memory->applied[0]));
    for (int i = 0; i < 3; i++) for (int k = 0; k < 9; k++) v42[i] += v40[k] * (pisrl_real)pisrl_guard_plant_model[k * 3 + i];
    for (int i = 0; i < 3; i++) new_owed[i] = (v35[i] > 0 ? ((memory->owed[i] * (pisrl_real)0.95) + v42[i]) : 0);
    for (int i = 0; i < 3; i++) new_stuck[i] = (PISRL_ABS((new_last_seen[i] - memory->last_seen[i])) > 0 ? 0 : pisrl_max(memory->stuck[i], pisrl_max((pisrl_real)((pisrl_real)pisrl_guard_most_repeats[i] < new_repeats[i]), (pisrl_real)((pisrl_real)pisrl_guard_most_owed[i] < PISRL_ABS(new_owed[i])))));
    v45[0] = new_stuck[0];
    for (int i = 0; i < 3; i++) v45[0] = pisrl_max(v45[0], new_stuck[i]);
    v47[0] = (PISRL_ABS(v33[0]) * (pisrl_real)pisrl_guard_set_points[0]);
    for (int i = 0; i < 3; i++) v47[0] = pisrl_max(v47[0], (PISRL_ABS(v33[i]) * (pisrl_real)pisrl_guard_set_points[i]));
    for (int i = 0; i < 3; i++) v49[i] = PISRL_ABS((v33[i] - v42[i]));
    v50[0] = (pisrl_real)((pisrl_real)pisrl_guard_jump[0] < v49[0]);
    for (int i = 0; i < 3; i++) v50[0] = pisrl_max(v50[0], (pisrl_real)((pisrl_real)pisrl_guard_jump[i] < v49[i]));
    v51[0] = (v32[0] * v50[0]);
    new_age[0] = (v31[0] * (v51[0] > 0 ? 1 : pisrl_min((memory->age[0] + 1), 4)));
    v53[0] = pisrl_max((pisrl_real)lost[0], v45[0]);
    v54[0] = (v47[0] > 0 ? 0 : (((pisrl_real)(3 < new_age[0]) * (1 - v53[0])) * (pisrl_real)trust[0]));
    new_last_taught[0] = ((pisrl_real)(PISRL_ABS((pisrl_real)taught[0]) < (pisrl_real)1e+30) > 0 ? (pisrl_real)taught[0] : memory->last_taught[0]);
    new_turn[0] = (memory->started[0] * (new_last_taught[0] - memory->last_taught[0]));
    v59[0 + 0] = 1;
    for (int i = 0; i < 3; i++) v59[1 + i] = memory->last_seen[i];
    for (int i = 0; i < 3; i++) v59[4 + i] = memory->move[i];
    for (int i = 0; i < 3; i++) v59[7 + i] = v33[i];
    v59[10 + 0] = memory->last_taught[0];
    v59[11 + 0] = (pisrl_real)correction[0];
    for (int k = 0; k < 12; k++) v61[0] += v59[k] * (pisrl_real)pisrl_guard_teacher_model[k * 1 + 0];
    v63[0] = (v61[0] * (pisrl_real)pisrl_guard_teacher_weights[0]);
    v65[0] = (PISRL_ABS(new_turn[0]) > 0 ? 0 : (((pisrl_real)(1 < PISRL_ABS(v63[0])) * (pisrl_real)((v63[0] * memory->offset[0]) < 0)) * (pisrl_real)(((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.08) < PISRL_ABS(memory->offset[0]))));
    new_surprise[0] = (memory->surprise[0] + (((((v54[0] * ((pisrl_real)((pisrl_real)pisrl_guard_teacher_low[0] < pisrl_min(new_last_taught[0], memory->last_taught[0])) * (pisrl_real)(pisrl_max(new_last_taught[0], memory->last_taught[0]) < (pisrl_real)pisrl_guard_teacher_high[0]))) * (1 - v65[0])) > 0 ? pisrl_min((PISRL_ABS((new_turn[0] - v61[0])) * (pisrl_real)pisrl_guard_teacher_weights[0]), 6) : 0) - memory->surprise[0]) / 24));
    v68[0] = (new_surprise[0] / (pisrl_real)pisrl_guard_most_surprise[0]);
    v68[0] = pisrl_max(v68[0], (new_surprise[0] / (pisrl_real)pisrl_guard_most_surprise[0]));
    v71[0] = ((pisrl_real)(1 < memory->age[0]) * ((pisrl_real)pisrl_guard_dead_band[0] / 2));
    new_centre[0] = pisrl_min(pisrl_max(memory->centre[0], (new_applied[0] - v71[0])), (new_applied[0] + v71[0]));
    v73[0] = ((pisrl_real)(1 < memory->age[0]) * (new_centre[0] - memory->centre[0]));
    v74[0] = ((pisrl_real)((v73[0] * memory->heading[0]) < 0) > 0 ? 0 : memory->leg[0]);
    new_leg[0] = pisrl_min((v74[0] + (PISRL_ABS(v73[0]) / (pisrl_real)pisrl_guard_dead_band[0])), 1);
    new_swings[0] = ((memory->swings[0] * (v51[0] > 0 ? (pisrl_real)0.5 : (1 - (1 / (pisrl_real)pisrl_guard_window[0])))) + ((new_leg[0] - v74[0]) * (pisrl_real)(memory->doubt[0] < 1)));
    v78[0] = (new_swings[0] / (pisrl_real)pisrl_guard_most_swings[0]);
    v78[0] = pisrl_max(v78[0], (new_swings[0] / (pisrl_real)pisrl_guard_most_swings[0]));
    for (int i = 0; i < 3; i++) new_misfit[i] = (memory->misfit[i] + (((v54[0] > 0 ? pisrl_min((v49[i] * (pisrl_real)pisrl_guard_plant_weights[i]), 6) : 0) - memory->misfit[i]) / 24));
    v82[0] = (new_misfit[0] / (pisrl_real)pisrl_guard_most_misfit[0]);
    for (int i = 0; i < 3; i++) v82[0] = pisrl_max(v82[0], (new_misfit[i] / (pisrl_real)pisrl_guard_most_misfit[i]));
    v83[0] = (memory->alarm[0] > 0 ? 0 : ((pisrl_real)(1 < v68[0]) > 0 ? 8 : ((pisrl_real)(1 < v78[0]) > 0 ? 6 : ((pisrl_real)(1 < v82[0]) > 0 ? ((pisrl_real)((pisrl_real)0.6 < v78[0]) > 0 ? 6 : 7) : 0))));
    new_wait[0] = (v83[0] > 0 ? ((((1 - (pisrl_real)(0 < PISRL_ABS((v83[0] - 6)))) > 0 ? 10 : 3) * (pisrl_real)pisrl_guard_window[0]) * (memory->back_off[0] + 1)) : pisrl_max((memory->wait[0] - 1), ((((pisrl_real)(0 < memory->alarm[0]) * pisrl_max((pisrl_real)((pisrl_real)0.75 < pisrl_max(v82[0], v68[0])), v53[0])) * (pisrl_real)0.5) * (pisrl_real)pisrl_guard_window[0])));
    new_alarm[0] = (v83[0] > 0 ? v83[0] : (new_wait[0] > 0 ? memory->alarm[0] : 0));
    v86[0] = ((pisrl_real)lost[0] > 0 ? 4 : (v45[0] > 0 ? 5 : ((pisrl_real)asked[0] > 0 ? 3 : new_alarm[0])));
    v87[0] = (v86[0] > 0 ? 0 : (pisrl_real)trust[0]);
    out_trust[0] = pisrl_min(v87[0], ((pisrl_real)1.1 - memory->doubt[0]));
    out_reason[0] = (v86[0] > 0 ? v86[0] : (v87[0] > 0 ? ((pisrl_real)(out_trust[0] < v87[0]) * 2) : 1));
    v90[0] = (PISRL_ABS(new_turn[0]) - PISRL_ABS(v61[0]));
    v92[0] = ((pisrl_real)correction[0] - memory->offset[0]);
    v93[0] = (memory->started[0] * (new_last_taught[0] - memory->slow_taught[0]));
    v94[0] = ((pisrl_real)pisrl_guard_pace[0] > 0 ? (memory->offset[0] + ((pisrl_real)pisrl_guard_pace[0] * ((v92[0] * (((pisrl_real)(0 < (v92[0] * v93[0])) * (1 - (pisrl_real)((v92[0] * memory->offset[0]) < 0))) > 0 ? (pisrl_real)0.3333333333333333 : 1)) * ((pisrl_real)(memory->doubt[0] < 1) > 0 ? (1 - memory->doubt[0]) : 1)))) : 0);
    new_doubt[0] = (1 - out_trust[0]);
    v96[0] = PISRL_ABS(v94[0]);
    v97[0] = (1 - (pisrl_real)(0 < (v61[0] * v94[0])));
    v98[0] = (v53[0] > 0 ? (pisrl_real)1e+30 : (v65[0] > 0 ? (pisrl_real)-1e+30 : (v94[0] > 0 ? (new_last_taught[0] - (pisrl_real)pisrl_guard_teacher_low[0]) : ((pisrl_real)pisrl_guard_teacher_high[0] - new_last_taught[0]))));
    v99[0] = (((new_doubt[0] * (1 - v53[0])) * (pisrl_real)pisrl_guard_pace[0]) * (((((pisrl_real)((v93[0] * v94[0]) < 0) * PISRL_ABS(v93[0])) / 2) + (v96[0] * (((v97[0] * (pisrl_real)(v98[0] < 0)) / 4) + (pisrl_real)0.005))) + ((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.0001)));
    v100[0] = (v94[0] - pisrl_min(pisrl_max(v94[0], (0 - v99[0])), v99[0]));
    new_offset[0] = ((((pisrl_max((pisrl_real)(new_last_taught[0] < (pisrl_real)pisrl_guard_teacher_low[0]), (pisrl_real)((pisrl_real)pisrl_guard_teacher_high[0] < new_last_taught[0])) * (pisrl_real)(((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.04) < v90[0])) * (pisrl_real)(6 < (v90[0] * (pisrl_real)pisrl_guard_teacher_weights[0]))) * (1 - v51[0])) > 0 ? 0 : (v100[0] - ((v53[0] * (pisrl_real)(PISRL_ABS((new_turn[0] - memory->turn[0])) < (PISRL_ABS(new_turn[0]) * (pisrl_real)0.05))) > 0 ? ((pisrl_real)((new_turn[0] * v100[0]) < 0) > 0 ? new_turn[0] : pisrl_min(pisrl_max(new_turn[0], (0 - v96[0])), v96[0])) : 0)));
    out_fallback[0] = ((pisrl_real)taught[0] + new_offset[0]);
    v103[0] = ((pisrl_real)pisrl_guard_span[0] - memory->cut[0]);
    new_cut[0] = pisrl_min(pisrl_max(((pisrl_real)pisrl_guard_span[0] - ((pisrl_real)(v98[0] < ((pisrl_real)pisrl_guard_span[0] * (pisrl_real)0.08)) > 0 ? (pisrl_min(v103[0], pisrl_max(v96[0], ((pisrl_real)pisrl_guard_span[0] / 4))) - ((((pisrl_real)pisrl_guard_pace[0] * v97[0]) * v96[0]) / 6)) : (v103[0] + ((pisrl_real)pisrl_guard_pace[0] * ((pisrl_max((v103[0] - v96[0]), 0) / 4) + ((pisrl_real)pisrl_guard_span[0] / 100)))))), 0), (pisrl_real)pisrl_guard_span[0]);
    v106[0] = pisrl_min(((pisrl_real)pisrl_guard_span[0] - new_cut[0]), (pisrl_real)pisrl_guard_most_offset[0]);
    v107[0] = ((1 / pisrl_max((pisrl_real)pisrl_guard_pace[0], (pisrl_real)1e-09)) - 1);
    out_floor[0] = (new_last_taught[0] + pisrl_max((0 - ((pisrl_real)pisrl_guard_pace[0] > 0 ? (v106[0] + (v107[0] * pisrl_max((v106[0] + new_offset[0]), 0))) : (pisrl_real)1e+30)), pisrl_min(((pisrl_real)correction[0] - (pisrl_real)pisrl_guard_most_push[0]), new_offset[0])));
    out_ceiling[0] = (new_last_taught[0] + pisrl_min(((pisrl_real)pisrl_guard_pace[0] > 0 ? (v106[0] + (v107[0] * pisrl_max((v106[0] - new_offset[0]), 0))) : (pisrl_real)1e+30), pisrl_max(((pisrl_real)correction[0] + (pisrl_real)pisrl_guard_most_push[0]), new_offset[0])));
    new_started[0] = pisrl_max(memory->started[0], v31[0]);
    new_back_off[0] = (v83[0] > 0 ? pisrl_min((((memory->back_off[0] + 1) * 4) - 1), (pisrl_real)1000.0) : ((new_alarm[0] > 0 ? 1 : (1 - (1 / ((pisrl_real)pisrl_guard_window[0] * 100)))) * memory->back_off[0]));
    for (int i = 0; i < 3; i++) new_move[i] = (v51[0] > 0 ? 0 : v33[i]);
    new_slow_taught[0] = (new_last_taught[0] - ((1 - (pisrl_real)pisrl_guard_pace[0]) * v93[0]));
    new_heading[0] = (PISRL_ABS(v73[0]) > 0 ? v73[0] : memory->heading[0]);
    memory->started[0] = new_started[0];
    memory->age[0] = new_age[0];
    memory->doubt[0] = new_doubt[0];
    memory->alarm[0] = new_alarm[0];
    memory->wait[0] = new_wait[0];
    memory->back_off[0] = new_back_off[0];
    for (int i = 0; i < 3; i++) memory->last_seen[i] = new_last_seen[i];
    for (int i = 0; i < 3; i++) memory->move[i] = new_move[i];
    for (int i = 0; i < 3; i++) memory->repeats[i] = new_repeats[i];
    for (int i = 0; i < 3; i++) memory->owed[i] = new_owed[i];
    for (int i = 0; i < 3; i++) memory->stuck[i] = new_stuck[i];
    for (int i = 0; i < 3; i++) memory->misfit[i] = new_misfit[i];
    memory->last_taught[0] = new_last_taught[0];
    memory->turn[0] = new_turn[0];
    memory->applied[0] = new_applied[0];
    memory->slow_taught[0] = new_slow_taught[0];
    memory->offset[0] = new_offset[0];
    memory->cut[0] = new_cut[0];
    memory->surprise[0] = new_surprise[0];
    memory->centre[0] = new_centre[0];
    memory->heading[0] = new_heading[0];
    memory->leg[0] = new_leg[0];
    memory->swings[0] = new_swings[0];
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
    float taught[PISRL_ACTIONS];
    pisrl_real output[PISRL_ACTIONS] = {0}, known = 0, trust, reason, lost;
    pisrl_real fallback[PISRL_ACTIONS], least[PISRL_ACTIONS], most[PISRL_ACTIONS];
    const pisrl_real asked = (pisrl_real)(state->hand_over != 0);
    long nearest = -1;
    int finite_inputs = 1;
    for (int i = 0; i < PISRL_OBSERVATIONS; i++)
        if (!isfinite(observation[i])) finite_inputs = 0;
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        if (!isfinite(teacher_action[j])) finite_inputs = 0;
        taught[j] = (float)pisrl_clip(teacher_action[j], pisrl_action_low[j], pisrl_action_high[j]);
    }
    if (finite_inputs) known = pisrl_trust(observation, &nearest);
    if (known > 0) pisrl_propose(observation, taught, nearest, output);
    for (int j = 0; j < PISRL_ACTIONS; j++)
        if (!isfinite(output[j])) known = 0;
    lost = (pisrl_real)!finite_inputs;
    pisrl_guard(&state->memory, observation, taught, state->correction, &known, &lost, &asked,
                &trust, &reason, fallback, least, most);
    state->reason = (int)reason;
    for (int j = 0; j < PISRL_ACTIONS; j++) {
        pisrl_real value = fallback[j];
        if (trust > 0)
            value = trust * pisrl_clip(output[j] + taught[j], least[j], most[j]) + (1 - trust) * value;

        action[j] = (float)pisrl_clip(value, pisrl_action_low[j], pisrl_action_high[j]);
        state->correction[j] = isfinite(taught[j]) ? action[j] - taught[j] : 0;
    }
    return 1 - (float)trust;
}

#endif

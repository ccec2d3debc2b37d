"""The guard's tuning constants. Times are in integral times of the teacher unless they name a unit.

A span is an action's range. A window is an episode's length. An error is in typical errors.
"""

# Hand-over. Stored policies rely on the values up to RESTORE_TIMES.
TRUST_RISE = 0.1  # in a step
LEAD_RATE = 1 / 3  # of the integral rate, at which the offset follows a correction that leads
HEADROOM, FIRST_CUT = 0.08, 0.25  # spans: kept before saturation; the offset's range when it is not
SHRINK_TIMES, REGROW_TIMES, RESTORE_TIMES = 6, 4, 100  # of that range
RELEASE_TIMES = 4.0  # five are promised, and the estimated integral time may be a quarter too long
TRIP = 0.04  # spans: the least leap of a teacher that trips

# Washout
OPPOSED = 0.3  # of a correction: so much of the teacher's action against it is a conflict
CONFLICT_TIME, FAST_WASHOUT = 0.5, 0.3
SLOW_WASHOUTS = (1000.0, 16.0)  # the second is for a cascade's inner loop, which recovers quickly
REWARD_KNOTS = (0.03, 0.15, 0.35, 0.65, 0.85, 0.97)  # quantiles of a control error
OFF_PEAK = 0.05  # of the reward's range: by so much, some error must pay more than none

# Stuck readings
ROUNDING = 2e-6  # of a reading: a few steps of float32
QUANTUM = 0.03  # a sensor's steps differ by less than this share, and are less than this of a jump
MAX_REPEATS = 2  # of a reading that never repeated in training
REST_STEPS, BIAS_STEPS = 3, 10  # of a rest: between these, the model's prediction is its bias
MOVE_DEAD_ZONE, MOVE_LEAK = 0.15, 5.0  # of a predicted move: errors ignored; decays in a window
MISSED = 4  # errors, or steps of the sensor: the least missed move of a stuck reading
MAX_DEAD_TIME = 10  # steps

# Alarms
ERROR_STEPS, MAX_ERROR = 24, 6.0  # over which errors are averaged; the most that one step counts
MARGIN = 1.5  # of a limit over the greatest value seen
SPARE_OFFSET, SPARE_ERROR, SPARE_SWINGS = 0.05, 1.2, 4  # spans, errors and swings beyond that
PLANT_ERROR_FLOOR, TEACHER_ERROR_FLOOR = 0.25, 0.1  # of the mean change that a model predicts
ACTION_RESOLUTION, DEAD_BANDS = 1e-4, (0.015, 0.3)  # spans: the least error; a dead band's range
JITTER = ((3.0, 0.75), (2.5, 0.95))  # (factor, quantile) of the action's moves, and of abrupt ones
SWINGS_AFTER_JUMP = 0.5  # the share of the count that is kept when the plant restarts
REGULAR, LONGEST_SWING = 1.6, 1 / 3  # in a limit cycle: the ratio of two swings' times; windows
CHANCE_CYCLES, IRREGULAR_COST = 3, 1.5  # regular swings that come by chance; that another cancels
NEAR_LIMIT, CLEARED = 0.6, 0.75  # of a limit: swings explain a changed plant; an alarm may end
CLEAR_WAIT, ALARM_WAIT, SWING_WAIT = 0.5, 3.0, 10.0  # windows: since it cleared; since it began
BACK_OFF, MAX_BACK_OFF, BACK_OFF_DECAY = 4.0, 1000.0, 0.01  # factors on a wait; decay in a window
MIN_WINDOW, JOINED_WINDOWS = 100, 3  # steps; the length to which the trial is repeated

# Fitting
KEPT_STEPS, MIN_EPISODES, MAX_EPISODES = 8000, 4, 40  # of learning, and again of the trial
REFIT, LATE_REFIT, LATE_STEPS = 1.3, 5.0, 32_000  # growth of the steps between two fits
FITTED_ROWS, STRETCH = 3000, 100  # of a fit, and how many of them are consecutive
RIDGE, NEGLIGIBLE = 1e-3, 0.01
INLIERS, TYPICAL = 0.8, 0.9  # quantiles of the errors
OUTLIER_EVERY, OUTLIER_MOVE = 200, 3.0  # one move in so many may be wild; times the greatest other
UNSEEN_FACTOR = 10  # on a range that was seen, to bound what is possible
SATURATION = 0.02  # spans: so near its end, the teacher counts as saturated
SET_POINT_SHARE, SET_POINT_STEP = 0.12, 0.5  # it changes in fewer steps, and by more spreads

# Identifying the teacher's integrator. A fit's error is a share of that of the next simpler fit.
SUMMED_STEPS, MIN_SUMS, MIN_ROWS, FEATURES = (12, 30), 10, 20, 24
MIN_RATE, MAX_RATE = 1e-4, 0.5  # 1 / integral time in steps
STATIC, NEARLY_STATIC, CLEARLY_DYNAMIC = 1e-3, 0.04, 0.15  # errors of a fit with no integrator
EXACT, GOOD_FIT, FAIR_FIT, INNER_FIT = 0.02, 0.3, 0.75, 0.5  # errors of a fit with one
LEAK, TRACKING = 0.1, 0.25  # of the integral rate: the least coefficient that counts as such
MAX_PRODUCTS, VELOCITY_TERMS = 1600, 6  # of a reading and a move: to choose from, and chosen
INNER_RATES = (0.03, 0.1, 0.2, 0.35)  # slower inner loops show too little within an episode
CANCELLED = (0.9, 1.15)  # the share of a correction that an inner loop cancels

# Known space
FIRST_CASES, MAX_CASES = 300, 1000  # that an automatic theta starts with; fits a microcontroller
MAX_NEW_CASES = 200  # from one episode
COVERED, MIN_THETA = 0.75, 0.15  # of an episode, by the others; spreads on each axis
USE_DECAY, DANGER_DECAY, MIN_DANGER = 0.99, 0.97, 0.05  # in an episode; in a safe visit; kept
MARKED_STEPS = 10  # before a failure
UNKNOWN_SHARE, THETA_GROWTH = 0.05, 0.04  # of an episode, above which theta grows, and by how much
ENOUGH_EPISODES = 10  # to show how the starts vary

# Limits and fences. At first a margin is the whole way from the teacher's usual range to a limit.
GUESS = 0.25  # of the way from the worst value survived to a failure
FIRST_STEPS = 3  # if the teacher fails within so few, some starts cannot be saved
QUIET_STEPS, QUIET = 3, 3.0  # before a disturbance, the action moves by at most so many large steps
MIN_DISTURBANCE, DISTURBANCE_MARGIN = 0.2, 1.15  # of a first margin; factor on the room kept
BEGIN, STOP = 0.65, 0.3  # margins before a limit at which trust begins to fall, and is gone
LOOKS = (1, 3)  # a value is also fenced as predicted so many look-aheads later
LOOKS_AN_EPISODE, LOOK_RANGE = 30, (2, 16)  # for a learner that names no look-ahead
ROUND, HISTORY = 150, 6000  # steps: at least between two moves of the fences; kept to predict from
NARROWING, WIDENING, NARROWEST = 0.8, 1.5, 0.2  # of a margin in one round; of the first margin
MAX_PLANES, PLANE_FITS, MAX_SPLIT_AXES = 4, 3, 32  # of the piecewise prediction of a named value
PLANE_GAIN = 0.8  # the most of the error that a further plane may leave
MIN_GAP = 0.1  # spreads: the least first margin
MAX_APPROACH = 0.1  # of the room before a limit: what a change of the correction may do in a step

# Wild values. Heights are in widths of a signal's range, and leaps in its large steps.
LONGEST_SPIKE, LARGE_STEP_EVERY = 5, 50  # steps; one step in so many is a large one
OUTSIDE, LEAP, SLIGHT = 0.25, 8.0, 1e-3  # a spike's least height, leap, and share of the level
ERROR_CODES, HUGE = (9999, 32767, 32768, 65535, 99999, 999999), 1e9  # and all from HUGE on
CONSTANT_SHARE = 0.8  # of the steps at one value, in a signal that is mostly constant
PLAUSIBLE, PENALTY, BONUS = 20.0, 300.0, 3000.0  # heights that may be real: see docs/guard.md
DECAY, DECAY_SPREAD = 0.9, 3.0  # of a real shock: the most that a step leaves; how that may vary
WITNESS = 4.0  # the leap by which another value changes for good in a real event
RECURRING, RECURRING_SHARE, ALIKE = 3, 0.2, 10.0  # spikes in all; an episode; ratio of heights
MAX_NOTES, REMEMBERED = 5, 100

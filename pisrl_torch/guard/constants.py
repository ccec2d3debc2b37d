"""All of the guard's constants. A span is an action's range, and a window an episode's length."""

from pisrl_torch.policy.watch import NEVER as NEVER

# Hand-over and trim
TRUST_RISE = 0.1  # in a step
RELEASE_TIMES = 4.0  # integral times; five are promised, and the estimate may be a quarter too long
BOOST = 1 / 3  # of the usual rate, at which the offset follows a correction that leads the teacher
HEADROOM, TRIP = 0.08, 0.04  # of a span: what a displaced teacher keeps, and its least trip
OPPOSED = 0.3  # of a correction: so much of the teacher's action against it is a conflict
CONFLICT_TIME, QUICK_WASHOUT = 0.5, 0.3  # integral times
SLOW_WASHOUTS = (1000.0, 16.0)  # the same; the second for an inner loop, which recovers quickly
REWARD_KNOTS = (0.03, 0.15, 0.35, 0.65, 0.85, 0.97)  # quantiles of an error
PAYS_OTHERWISE = 0.05  # of the reward's range, by which some error must beat none

# Alarms
SETTLED = 2e-6  # of a reading: a few steps of float32
FINE = 0.03  # a sensor's steps differ by less than this share, and are less than this of a jump
REPEATS = 2  # equal values that a reading may give, if it never repeated in training
REST_STEPS, BIAS_STEPS = 3, 10  # of a rest: between these, the model's prediction is its bias
UNSURE = 0.15  # usual errors, of a predicted move that does not count
OWED_LEAK = 5.0  # times in a window that the move predicted for a resting reading is forgotten
MISFIT_STEPS = 24  # over which a model's errors are averaged
MOST_ERROR = 6.0  # usual errors. So one wild step cannot raise an alarm.
REGULAR, LONGEST_SWING = 1.6, 1 / 3  # in a limit cycle: the ratio of two swings' times; windows
CHANCE_CYCLES, IRREGULAR = 3, 1.5  # regular swings that come by chance; that any other cancels
MARGIN = 1.5  # of an alarm's limit over the most that was seen
NEAR, CALM = 0.6, 0.75  # of a limit: swings explain a changed plant; an alarm's wait runs down
CALM_WAIT, SHORT_WAIT, LONG_WAIT = 0.5, 3.0, 10.0  # windows: calm ones; in all; after a swing
BACK_OFF, MOST_BACK_OFF = 4.0, 1000.0  # on the wait, each time that an alarm returns
FORGIVING, LEAST_WINDOW = 100.0, 100  # windows in which a back-off is forgotten; steps

# Calibration
KEPT_STEPS, KEPT_EPISODES = 8000, (4, 40)  # of learning, and again of the trial
REFIT, LATE_REFIT = 1.3, 5.0  # growth of the steps between two fits, while few and once many
FITTED_ROWS, STRETCH = 3000, 100  # of a fit, and how many of them follow each other
EDGE = 0.02  # of a span: so near its end, the teacher counts as saturated
WILD = 3.0  # times the greatest ordinary change
SET_POINT_MOVES = 0.12  # a value that changes in a smaller share of steps, and by much, is one
FILTERS = (0.5, 0.8)  # poles, for a teacher that smooths a reading or its derivative

# Finding the teacher's integrator
SUMS = (12, 30)  # steps, over which an integrator stands out from rounding, noise and a dead band
BENDS = 24  # random features, for a teacher that is not linear
SLOWEST, FASTEST = 1e-4, 0.5  # paces
FEWEST_ROWS = 20
EXACT = 0.02  # the most that a linear fit leaves of a linear teacher
MOST_PRODUCTS, PICKS = 1600, 6  # of a reading and a move, to choose from and chosen
PACES = (0.03, 0.1, 0.2, 0.35)  # of an inner loop; slower ones show too little within an episode
UNDONE = (0.9, 1.15)  # shares of a correction that an inner loop takes back
MOST_LEFT = 0.5  # of the error of a fit without the past corrections

# Known space
FIRST_CASES, MOST_CASES = 300, 1000  # that an automatic theta starts with; fits a microcontroller
MOST_NEW_CASES = 200  # from one episode
USE_MEMORY = 0.99  # what is left of a use after an episode
MARKED_STEPS = 10  # before a failure
FORGIVENESS, FAINT = 0.97, 0.05  # what a safe visit leaves of a danger mark; one that may go
UNKNOWN_SHARE, THETA_GROWTH = 0.05, 0.04  # of an episode, above which theta grows, and by how much
ENOUGH_EPISODES, FIRST_EPISODES = 10, 12  # to show how starts vary: the teacher's, or else any
EVERYWHERE = 1e12  # a theta that makes every state known

# Limits and fences. At first a margin is the whole way from the teacher's usual range to a limit.
GUESS = 0.25  # of the way from the worst value survived to a failure
FIRST_STEPS = 3  # if the teacher fails within so few, some starts are hopeless
QUIET_STEPS, QUIET = 3, 3.0  # before a knock, the action moves by at most so many ordinary steps
LEAST_KNOCK, KNOCK_MARGIN = 0.2, 1.15  # of a first margin; on the room that is kept for it
BEGIN, STOP = 0.65, 0.3  # margins before a limit at which trust begins to fall, and is gone
LOOKS = (0, 1, 3)  # a value is fenced as it is now, and as predicted so many look-aheads later
LOOKS_AN_EPISODE, LOOK_RANGE = 30, (2, 16)  # for a learner that names no look-ahead
ROUND = 150  # steps, at least, between two moves of the fences
NARROWING, WIDENING, NARROWEST = 0.8, 1.5, 0.2  # of a margin in one round; of the first margin
SWERVES, NAMED_SWERVES = 2.0, 3.0  # the largest gains in a value's pace that fit behind its fence
MOST_PUSH = 0.1  # of the room before a limit: what a change of the correction may do in a step
TRACKED_ROWS, RIDGE = 6000, 1e-3  # from which values are predicted
MOST_PLANES, PLANE_FITS = 4, 3
WORTH_A_PLANE = 0.8  # what a further plane must leave of the error, at most

# Wild values. Heights are in widths of a signal's range, and leaps in its large ordinary steps.
LONGEST_SPIKE = 5  # steps; what lasts longer is a change of level
OUTSIDE, LEAP, SLIGHT = 0.25, 8.0, 1e-3  # a spike's least height, leap, and share of the level
ROUNDED_ZERO, SLIGHT_AT_ZERO = 1e-12, 1e-6  # a simulator's zero, in double and in float
ERROR_CODES = (9999, 32767, 32768, 65535, 99999, 999999)  # of either sign
HUGE = 1e9  # every value from here on is an error code too
RESTING = 0.8  # of the steps at one value
AT_AN_END, ON_A_RESTING_SIGNAL = 20.0, 20.0  # heights below which such a spike may be real
PENALTY, BONUS = 300.0, 3000.0  # the same for a reward
WITNESS = 4.0  # the leap by which another value changes for good in a real event
RECURRING, RECURRING_SHARE = 3, 0.2  # spikes in all, and for a reading, spikes an episode
ALIKE = 10.0  # the most that the heights of recurring spikes differ, as a factor
MOST_NOTES, REMEMBERED = 5, 100

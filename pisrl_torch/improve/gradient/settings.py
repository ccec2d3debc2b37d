"""The settings of the gradient update."""

# Exploration
# Sigma starts from, and stays within, multiples of how much a safe controller's action varies.
FIRST_SPREADS = 1.3
MOST_SPREADS = 3.0
# As shares of an action's range:
FIRST_SHARES = (1e-4, 0.05)
FIRST_SHARE_IF_STILL = 0.01  # an action that the teacher holds still tells nothing of itself
MOST_SHARE = 0.2
LONGEST_HOLD = 4  # steps that one draw of noise may last
WORTH = 0.015  # what one action's noise may cost a step, in standard deviations of the advantage
GROWTH = 0.03  # an episode
FASTEST_GROWTH = 0.05  # an update
AFTER_FAILURE = 0.5
AFTER_NEAR_MISS = 0.8
RECOVERY = 0.02  # a calm episode, before any failure
LEAST_CAUTION = 0.1
REMEMBERED = 30  # episodes

# Updates
# In standard deviations. A lower one would hide rare, large losses, such as a missed catch.
LARGEST_ADVANTAGE = 20.0
STRAYING_COST = 1.0  # of handing all control to the teacher, in standard deviations
AVERAGED_SHARE = 0.1  # of all updates so far
EXPLORING_PER_TRIAL_EPISODE = 9
LONGER_TRIALS = 2  # times, while the gain is in doubt
PATIENCE = 2  # lost trials in a row
MOST_CASES = 2000

# Trials
POOLED_TRIALS = (1, 2, 4, 8, 16, 32)
KEPT_TEACHER_EPISODES = 1000
KEPT_CHAMPIONS = 4
REJECTION = 2.5  # standard errors
PROOF = 2.0
CERTAINTY = 3.0  # beyond it no more evidence is sought

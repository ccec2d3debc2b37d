"""The settings of the rehearsal. Corrections are measured in units, and prices in stakes.

The stakes are the spread of the latest rewards.
"""

# Data
UNIT = 0.3  # of the spread of the teacher's actions
MOST_OBSERVATIONS = 40  # the cost of a fit grows with their fourth power
MOST_ROWS = 6000  # that are kept, and as many again of a log
MOST_EPISODE_ROWS = 1600  # so that a few long episodes do not push out all others
FIRST_EPISODES, FIRST_STEPS = 2, 200  # with noise, before the first round
ROUNDS, ROUND_STEPS = 20, (150, 500)  # in a budget, but with so many steps between two
ROUND_SHARE = 0.15  # and with at least this share of all steps so far

# Models
MEMBERS = 4  # each leaves another quarter of the data out
UNITS = 48
FITTED_ROWS = 3072
FIT_UPDATES, FIT_BATCH, FIT_RATE = 480, 128, 8e-3  # the first fit has twice the updates
SPARSITY = (4.0, 25.0)  # successive rows that count as one, for the boldest and the shyest member
WORTH_A_NETWORK = 0.8  # what it may leave of a straight line's error, on unseen rows
EXACT = 0.005  # of an output's size: a network must gain this much besides
BARE_TEACHER_ERRORS = 6.0  # times the error of one with memory, up to which it is preferred
WORTH_A_FORM = 0.85  # what a simpler plant may leave of the full one's error over a stretch
RUNAWAY = 2.0  # times the best member's error over a stretch

# Rehearsing
WHOLE_EPISODE, LOOK_AHEAD = 600, 250  # steps. A part misleads where a plant first answers wrongly.
REHEARSED_STEPS, FEWEST_STRETCHES = 1200, 6  # in one pass
RECENCY = 1.5  # above 1, later steps are rehearsed more often
DOUBT = 1.0  # standard deviations among the members, taken off a gain
# Of each eight stretches, one has actions two steps late, one a stronger actuator, and one
# readings that are off by this share of their spread.
STRONGER, MISREADING = 1.3, 0.02

# Prices
GROWTH = 0.15  # of a value's recorded range, by which a round may go beyond it for free
STRAYING_PRICE = 30.0  # of a step that is a whole range further
LEAST_ROOM = 0.4  # of the trust, which the fences should leave
FENCE_PRICE = 3.0  # of a step that is a whole fence beyond that
ROOM_SLACK, STRAYING_SLACK = 0.05, 0.5  # by which a change may be worse in these and be played
# An automatic price of travel takes this share of the gain for as much travel again, times how
# many of the teacher's travels have been added so far, within these weights.
TRAVEL_SHARE, TRAVEL_WEIGHTS = 0.1, (0.3, 5.0)
LEAST_GAIN = 0.02  # stands in until a gain is confirmed

# Improving
PASSES = 18  # in a round
STOPS = (1.0, 0.5, 0.2, 0.0)  # shares of them, after which the correction is a candidate
STEP = 0.5  # units that a pass asks for, where the pull is usual
STRIDES, STRIDE_GROWTH = (0.03, 8.0), 0.7  # multiples of that, and how quickly they adapt
MOMENTUM = 0.5
MOST_IN_A_PASS = 0.3  # of a round's move
MOST_PULL = 3.0  # of one step on the actor, in usual pulls
TAPER = 0.1  # the last share of a stretch, whose consequences lie beyond it
# What a correction may undo of a change in the teacher's action. More would numb an integrator.
MOST_UNDONE, UNDOING_PRICE = 0.3, 1.0
ACTOR_UPDATES, ACTOR_BATCH, ACTOR_RATE = 15, 256, 2e-3  # to follow one pass

# Trust
FIRST_MOVE, LEAST_MOVE, MOST_MOVE = 3.0, 0.2, 10.0  # units that a round may move the correction
DOUBTFUL_MOVE = 2.0  # only a refuted change takes it below this
MOVE_WITH_LOG = 5.0
CONFIRMED, REFUTED = 0.4, -0.25  # shares of a foretold gain that turned out real
EARNED, AFTER_DOUBTFUL, AFTER_REFUTED = 2.5, 2 / 3, 1 / 3  # factors on the move
MODEL_DOUBT = 0.6  # of a change's gain: the error of the models' check, which returns can outweigh
FEWEST_RETURNS, LATEST_RETURNS = 3, 8  # that say anything, and that judge today's correction
USUAL_STAKES = 3.0  # the factor by which they differ between episodes
HARM = 3.0  # standard errors by which they must fall for it to be given up
LEEWAY = 3.0  # on how far a return may fall before it counts as a near miss
TWIN_EPISODES = 40  # from this budget on, a change is checked on the seed of the episode before it
JUDGED_ROUNDS, FIDELITY = 6, 0.5  # critics take over if so many rounds made less of their forecasts
PROGRESS = 0.05  # of the gain; if so many rounds add less, further ones are spaced out
LEARNING_SHARE, CRITIC_STEPS = 0.8, 5000  # of the budget, and what must be left of it for critics
DUEL_SHARE, DUEL_GAP = 0.5, 6  # from this share of the budget on, after every so many episodes
DUELS = 5  # the latest, which decide

# Noise
FIRST_NOISE, LEAST_NOISE, MOST_NOISE = 0.3, 0.25, 2.0  # units
NOISE_COST_SHARE, FREE_NOISE_COST = 0.25, 0.03  # it may cost this share of the gain, and this
NOISE_GROUPS = 3  # of actions, whose noise is priced apart

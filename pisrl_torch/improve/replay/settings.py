"""The settings of the replay update, and of the caution and noise that the rehearsal shares."""

# Time scales
HORIZONS = (10, 100)  # steps that the critics look ahead; beyond 100 an action's effect drowns
REWARD_MEMORIES = 2  # the horizon, in times for which the teacher's rewards stay alike
# In a horizon. For one look, a draw of noise lasts and real rewards count before a critic's guess.
# A slow plant would not feel quicker noise.
LOOKS = 6
ALIKE = 0.2  # the autocorrelation above which rewards count as alike

# Inputs
CLOSE = 0.4  # of their spread: two values that usually lie this near each other form an error
FINEST = 0.01  # of a value's spread, as the least scale of an error or of a step's change
UNIT = 2.0  # noise widths, so that the critics see corrections of about the size of other inputs

# Exploration
FIRST_NOISE = 0.03  # of the spread of the teacher's actions: too small to matter
MOST_NOISE = 0.2  # of an action's range
MOST_EFFECT = 0.4  # how far noise may move the state in one look-ahead, in the state's spreads
MOST_PUSHES = 1.5  # times what the guard lets a correction change in a step; more would be cut off
MOST_COST = 0.15  # what all actions' noise may cost a step, in spreads of the recent rewards
FREE_NOISE = 0.15  # of the actions' spread is allowed at any cost: precise tasks punish all noise
QUIETEST = 0.2  # stretches of noise go down to this share, so that fine control is learned too
SILENT_SHARE = 0.2  # of the stretches have none, as noise hides where a policy gets stuck
DOUBLING_STEPS = 130  # noise doubles at most once in so many steps
EVIDENCE_STEPS = 3000  # the effect of noise is judged on about so many recent steps
SINGLE_EPISODES = 20  # before episodes come as twins; until then, variety is worth more
REMEMBERED_PAIRS = 10  # of twins
MOST_SHARED = 0.95  # or the critics would hardly learn what twins have in common
LARGEST_DRAW = 2.5  # standard deviations
GROWTHS = (1.05, 4.0)  # of the noise, from one episode to the next

# Caution
AFTER_FAILURE = 0.5  # what is left of the noise and of the pace
AFTER_NEAR_MISS = 0.7
RECOVERY_STEPS = 3000  # calm steps that undo one failure
FORGIVING_STEPS = 12_000  # the same where no fence keeps it from coming again
MOST_FAILURES_IN_A_ROW = 3  # or more, if the teacher itself fails often
UNLIKELY = 1e-3  # a streak of failures that the teacher would have this rarely is not its doing
RETREAT = 0.2  # of the correction, given up after a failure or a close call
RETREAT_IN_VAIN = 0.7  # the same after a failure, if the correction has shown no gain
CLEAR = 2.5  # standard errors that show a gain
REMEMBERED, FEW_RETURNS = 20, 8  # episodes whose returns a near miss is judged by
FIRST_STEPS, RARE = 2, 3  # of an episode, and the episodes between two that fail in them
RECENT = 20  # steps, which show how far a value moves in one

# Updates
BATCH = 128
FEWEST_UPDATES = 40  # in a round, or preparing it would cost more than the updates
FEWEST_STEPS = 500  # of exploration, before the first round
RETURN_STEPS = 10_000  # the latest, from which the size of returns is judged
UPDATES_PER_STEP = 0.5  # twice as many learned no more
FULL_RATE_STEPS = 50_000  # after these, updates thin out, as each step tells less that is new
FIRST_UPDATES = 1000  # of the critics alone, so that the actor never follows untrained ones
MOST_STEPS = 200_000  # in memory
RECENCY = 2.0  # above 1, later steps are drawn more often, as they show today's policy
OUTGROWN = 5.0  # spreads of the recent returns; steps from times so different would blur today's
CRITIC_RATE = 1e-3
ACTOR_RATE = 2e-4  # low, or its weights would wander and their average act unlike any of them
CRITIC_FOLLOW = 0.02  # the share by which a slow critic follows its quick one at each update
PACE = 0.015  # the same for the actor, which leads its slow copy by about one noise width
MOST_MOVE = 3.0  # noise widths between two episodes, so that it goes only where noise has been
# The pull back to the teacher on a correction as large as the widest noise, in usual pulls. Without
# it, a correction wanders where the critics only guess. It halves in so many steps with no failure.
ANCHOR, ANCHOR_STEPS = 0.5, 2500
MOST_PULL = 3.0  # of one state on the actor, in usual pulls
AVERAGED_SHARE = 0.05  # of all learning so far, over which the saved actor is averaged

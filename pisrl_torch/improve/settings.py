"""The hyperparameters of `pisrl_plus`. Each part of the learner takes its group as an argument."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from pisrl_torch.core.state import Class, saved_as


def _saved(name: str) -> Callable[[Class], Class]:
    """A checkpoint holds the values. Those that an older file lacks take their defaults."""

    def declare(cls: Class) -> Class:
        defaults = {it.name: it.default for it in fields(cls)}
        return saved_as(
            name,
            *defaults,
            upgrade=lambda stored: {key: stored.get(key, it) for key, it in defaults.items()},
        )(cls)

    return declare


@_saved("noise_settings")
@dataclass(frozen=True)
class NoiseSettings:
    """The size and the time scales of the exploration noise."""

    horizon_range: tuple[int, int] = (10, 100)  # 1 / (1 - gamma), in steps
    holds_per_horizon: int = 6  # sets the noise's correlation time and the n of n-step returns
    initial_sigma: float = 0.03  # of the standard deviation of the teacher's actions
    max_sigma: float = 0.2  # of an action's range
    max_effect: float = 0.4  # on the state within n steps, in its standard deviations
    max_pushes: float = 1.5  # times the guard's rate limit, which would clip larger noise
    max_cost: float = 0.15  # a step, in standard deviations of the reward
    free_sigma: float = 0.15  # of the actions' standard deviation is allowed at any cost
    min_amplitude: float = 0.2  # of sigma; quiet periods teach fine control
    silent_share: float = 0.2  # of the periods, as noise hides where a policy gets stuck
    doubling_steps: int = 130  # sigma doubles at most once in so many steps
    growth_range: tuple[float, float] = (1.05, 4.0)  # of sigma, from one episode to the next
    window_steps: int = 3000  # over which the effect of noise is estimated


@_saved("caution_settings")
@dataclass(frozen=True)
class CautionSettings:
    """The response to failures and near misses."""

    failure_factor: float = 0.5  # on the noise and the step size
    near_miss_factor: float = 0.7
    recovery_steps: int = 3000  # safe steps that undo one failure's factor
    unfenced_recovery_steps: int = 12_000  # the same if no fence prevents that failure
    max_failure_streak: int = 3  # or more, if the teacher itself fails often
    streak_p_value: float = 1e-3  # the teacher's chance of the streak that stops learning
    shrinkage: float = 0.2  # of the correction, after a failure or a close call
    shrinkage_without_gain: float = 0.7
    clear_gain: float = 2.5  # standard errors
    window_episodes: int = 20  # whose returns define a near miss
    anchor_steps: int = 2500  # safe steps in which the penalty on the correction's size halves


@_saved("rehearsal_settings")
@dataclass(frozen=True)
class RehearsalSettings:
    """The model-based update. Corrections are in `unit`s, and penalties in reward stds."""

    # Data
    unit: float = 0.3  # of the standard deviation of the teacher's actions
    max_observations: int = 40  # for update=auto; a fit's cost grows with their fourth power
    max_rows: int = 6000  # that are kept, and as many again of a log
    max_episode_rows: int = 1600  # so that a few long episodes do not push out all others
    warmup_episodes: int = 2
    warmup_steps: int = 200
    rounds: int = 16  # in the steps before the trial
    round_steps: tuple[int, int] = (150, 500)  # bounds on the steps between two rounds
    round_share: float = 0.15  # of all steps so far, as a further lower bound

    # Model ensemble
    members: int = 4  # each is fitted without another part of the data
    model_units: int = 48
    model_rows: int = 3072
    model_updates: int = 480  # twice as many in the first round
    model_batch: int = 128
    model_lr: float = 8e-3
    sparsity: tuple[float, float] = (4.0, 25.0)  # rows that count as one, over the members
    network_error: float = 0.8  # of the linear model's, below which the network is used
    static_teacher_error: float = 6.0  # of the dynamic model's, below which the static is used
    simple_plant_error: float = 0.85  # of the full model's, below which a simpler one is used
    max_member_error: float = 2.0  # times the best member's

    # Rollouts
    whole_episode: int = 600  # steps up to which a rollout covers an episode
    segment_steps: int = 250  # of a rollout otherwise
    rollout_steps: int = 1200  # in one iteration
    min_rollouts: int = 6
    pessimism: float = 1.0  # standard deviations among the members, taken off a gain
    # Of eight rollouts, one has actions two steps late, one this actuator gain, and one this
    # sensor noise, in standard deviations of the reading.
    actuator_gain: float = 1.3
    sensor_noise: float = 0.02

    # Penalties
    box_growth: float = 0.15  # of a value's recorded range, which a round may exceed for free
    box_penalty: float = 30.0  # of a step that is a whole range further
    min_fence_trust: float = 0.4
    fence_penalty: float = 3.0  # of a step that is a fence's width beyond that
    fence_tolerance: float = 0.05  # by which a candidate may be worse at a fence
    penalty_tolerance: float = 0.5  # and in its penalties

    # Policy search
    iterations: int = 18  # in a round
    candidates: tuple[float, ...] = (1.0, 0.5, 0.2, 0.0)  # shares of the iterations
    step_size: float = 0.5  # units, at a gradient of the usual size
    step_range: tuple[float, float] = (0.03, 8.0)  # of the adaptive factor on that
    step_adaptation: float = 0.7
    momentum: float = 0.5
    max_step: float = 0.3  # of the trust radius
    gradient_clip: float = 3.0  # times the usual size
    taper: float = 0.1  # the last share of a rollout, whose consequences lie beyond it
    # The share of a change in the teacher's action that the correction may cancel for free. More
    # would cancel the integral action.
    max_cancellation: float = 0.3
    actor_updates: int = 15  # in an iteration
    actor_batch: int = 256
    actor_lr: float = 2e-3

    # Trust region, in units by which a round may change the correction
    initial_radius: float = 3.0
    radius_with_log: float = 5.0
    radius_range: tuple[float, float] = (0.2, 10.0)
    neutral_radius: float = 2.0  # only a rejected change takes it below this
    grow_above: float = 0.4  # actual over predicted gain
    reject_below: float = -0.25
    radius_growth: float = 2.5
    radius_decay: float = 2 / 3
    radius_cut: float = 1 / 3
    model_error: float = 0.6  # of a change's gain, as the models estimate it after the fact
    harm: float = 3.0  # standard errors by which returns must fall for a reset
    near_miss_tolerance: float = 3.0  # the models tell a poor policy from a hard episode

    # The switch to the replay update
    judged_rounds: int = 6
    min_fidelity: float = 0.5  # actual over predicted gain, of all rounds
    min_gain: float = 1e-3  # the teacher's reward stds; returns cannot refute a smaller one
    min_progress: float = 0.05  # of the gain; if the judged rounds add less, rounds thin out
    min_replay_steps: int = 5000  # that must be left

    # Noise, in units
    initial_sigma: float = 0.3
    sigma_range: tuple[float, float] = (0.25, 2.0)
    noise_cost: tuple[float, float] = (0.25, 0.03)  # allowed: shares of the gain and reward std
    noise_groups: int = 3  # of actions, whose noise is costed separately


@_saved("replay_settings")
@dataclass(frozen=True)
class ReplaySettings:
    """The actor-critic update."""

    buffer_size: int = 200_000
    batch: int = 128
    recency: float = 2.0  # above 1, later steps are drawn more often
    return_window: int = 10_000  # steps from which returns are normalised
    warmup_steps: int = 500
    warmup_updates: int = 1000  # of the critics alone
    updates_per_step: float = 0.5
    full_rate_steps: int = 50_000  # after these, updates thin out
    min_updates: int = 40  # in a round; fewer would cost less than preparing them
    unit: float = 2.0  # sigmas, so that corrections have the size of the critics' other inputs
    critic_lr: float = 1e-3
    critic_tau: float = 0.02  # of the target networks
    actor_lr: float = 2e-4
    actor_tau: float = 0.015  # the actor leads its target network by about one sigma
    max_change: float = 3.0  # sigmas between two episodes
    anchor: float = 0.5  # the penalty on a correction as large as the largest noise
    gradient_clip: float = 3.0  # times the mean size
    averaged_share: float = 0.05  # of all rounds, over which the saved actor is averaged
    single_episodes: int = 20  # before antithetic pairs; until then, variety is worth more
    averaged_pairs: int = 10  # over which the correlation of the critics' errors is estimated
    max_correlation: float = 0.95  # or the critics would hardly learn what a pair has in common


@_saved("selection_settings")
@dataclass(frozen=True)
class SelectionSettings:
    """The choice of the policy that goes to the trial."""

    blocks: int = 25  # of episodes in a run, each with a snapshot of the policy
    min_block: int = 6  # episodes
    clear_loss: float = 3.0  # standard errors; without a comparison, less keeps the latest policy
    comparison_share: float = 0.1  # of the episodes before the trial
    seeds: tuple[int, int] = (3, 10)  # the fewest and the most in the comparison


@_saved("gradient_settings")
@dataclass(frozen=True)
class GradientSettings:
    """The on-policy update."""

    # Noise. The first two are in standard deviations of a safe controller's action, and the next
    # three are shares of an action's range.
    initial_sigma: float = 1.3
    max_sigma: float = 3.0
    initial_range_share: tuple[float, float] = (1e-4, 0.05)
    constant_action_share: float = 0.01  # for an action that the teacher never moves
    max_range_share: float = 0.2
    max_hold: int = 4  # steps that one draw may last
    noise_cost: float = 0.015  # allowed for each action, in standard deviations of the advantage
    sigma_rate: float = 0.03  # an episode
    max_sigma_rate: float = 0.05  # an update
    failure_factor: float = 0.5
    near_miss_factor: float = 0.8
    recovery: float = 0.02  # of that factor, in a safe episode
    min_factor: float = 0.1
    window_episodes: int = 30

    # Updates
    advantage_clip: float = 20.0  # standard deviations; less would hide rare, large losses
    hand_over_penalty: float = 1.0  # in standard deviations of the advantage
    averaged_share: float = 0.1  # of all updates so far
    max_cases: int = 2000

    # Validation
    episodes_per_validation: int = 9  # exploring ones, for each without noise
    patience: int = 2  # failed validations in a row before a rollback
    pooled: tuple[int, ...] = (1, 2, 4, 8, 16, 32)  # the latest validations, tested together
    max_teacher_episodes: int = 1000
    kept_policies: int = 4
    reject_below: float = 2.5  # standard errors, as are the next two
    accept_above: float = 2.0
    certain_above: float = 3.0


@_saved("plus_settings")
@dataclass(frozen=True)
class Settings:
    noise: NoiseSettings = NoiseSettings()
    caution: CautionSettings = CautionSettings()
    rehearsal: RehearsalSettings = RehearsalSettings()
    replay: ReplaySettings = ReplaySettings()
    selection: SelectionSettings = SelectionSettings()
    gradient: GradientSettings = GradientSettings()


DEFAULTS = Settings()
# `algorithm.quick`. With so few updates the models' networks never beat the linear models.
QUICK = Settings(
    noise=NoiseSettings(window_steps=1000),
    rehearsal=RehearsalSettings(model_updates=6, iterations=5, actor_updates=8, rollout_steps=300),
)

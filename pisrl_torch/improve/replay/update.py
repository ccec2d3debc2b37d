"""An off-policy actor-critic in the manner of TD3 (Fujimoto and others, 2018), on n-step returns.

The actor takes steps of a set size in action space, and pays for its size and for its travel.
"""

import numpy as np
from scipy.signal import lfilter
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.caution import Caution
from pisrl_torch.improve.noise import NoiseSchedule, correlated_noise
from pisrl_torch.improve.rehearsal.actor import distil
from pisrl_torch.improve.replay import compiled_update, torch_update
from pisrl_torch.improve.replay.batches import Update
from pisrl_torch.improve.replay.buffer import FAILED, FINISHED, TRUNCATED, Buffer, Trajectory
from pisrl_torch.improve.replay.encoder import Encoder
from pisrl_torch.improve.replay.networks import Networks
from pisrl_torch.improve.replay.pairs import AntitheticPairs
from pisrl_torch.improve.settings import ReplaySettings
from pisrl_torch.improve.travel import automatic_price, mean_travel
from pisrl_torch.learning.batching import Call, Work
from pisrl_torch.plants.logs.demonstrations import Demonstrations
from pisrl_torch.policy.network import DeepNetwork
from pisrl_torch.policy.plan import Plan

TRAVEL_RATE = 0.2  # of the moving average of the policy's travel, an episode


@saved_as(
    "replay_update",
    "buffer networks pairs noise caution travel_price teacher_travel travel explored owed",
)
class ReplayUpdate:
    name = "replay"
    near_miss_tolerance = 1.0

    def __init__(
        self,
        teacher_episodes: list[Episode],
        bounds: Array,
        noise: NoiseSchedule,
        caution: Caution,
        travel_price: float | None,
        start: DeepNetwork | None,
        scale: Array,
        settings: ReplaySettings,
        rng: np.random.Generator,
    ) -> None:
        """`scale` [observation] is 1 / std. A `travel_price` of None is automatic."""
        self.noise, self.caution, self.travel_price = noise, caution, travel_price
        encoder = Encoder(teacher_episodes, scale, noise.action_scale, start)
        self.buffer = Buffer(encoder, noise.timing, bounds, settings)
        self.networks, self.pairs = Networks(self.buffer, start, rng), AntitheticPairs(settings)
        actions = [it.actions.numpy() for it in teacher_episodes]
        # Both are for a step, in the noise's `action_scale`. The policy's is without the noise.
        self.travel = self.teacher_travel = mean_travel(actions, noise.action_scale)
        self.explored = 0  # steps
        self.owed = 0.0  # updates

    def exploring(self) -> DeepNetwork:
        return self.networks.online()

    def candidate(self) -> DeepNetwork | None:
        """None while the correction is zero."""
        return self.networks.averaged() if self.networks.average[-1].any() else None

    def draw_noise(self, steps: int, rng: np.random.Generator) -> Array:
        """[steps, action]. Its amplitude varies between periods of three horizons."""
        sigma, settings = self.noise.sigma * self.caution.factor, self.noise.settings
        horizon, _, hold = self.noise.timing
        draws = correlated_noise((steps, len(sigma)), hold, rng)
        period = 3 * round(min(horizon, steps))
        amplitude = settings.min_amplitude ** rng.random(steps // period + 2)
        amplitude *= rng.random(len(amplitude)) >= settings.silent_share
        amplitude = amplitude[(np.arange(steps) + rng.integers(period)) // period]
        # Filtered, as a step in the amplitude would kick a fast value.
        amplitude = lfilter([1 / hold], [1, 1 / hold - 1], amplitude - amplitude[0]) + amplitude[0]
        return draws * amplitude[:, None] * sigma

    def add_log(self, log: Demonstrations) -> None:
        """Its actions stand in for the teacher's, with no correction. It must have rewards."""
        if log.rewards is None or log.last is None:
            return
        kept = slice(-self.buffer.settings.buffer_size // 2, None)
        ends = np.flatnonzero(log.last.numpy()[kept]) + 1
        columns = (np.split(it.numpy()[kept], ends) for it in (*log[:2], log.rewards))
        for states, actions, rewards in zip(*columns, strict=True):
            if len(rewards) > 1:
                self.buffer.add(Trajectory(states, actions, 0 * actions, rewards, TRUNCATED))

    def add(self, plan: Plan, episode: Episode, rewards: Array, terminated: bool) -> None:
        states, teacher_actions = episode.states.numpy(), episode.teacher_actions.numpy()
        corrections, noise = episode.actions.numpy() - teacher_actions, None
        ending = FAILED if episode.failed else FINISHED if terminated else TRUNCATED
        if plan.policy.deep is not None:
            self.explored += len(episode)
            trust, (low, high, _) = episode.trust[:, None].numpy(), self.buffer.bounds
            own = plan.policy.deep(episode.states, episode.teacher_actions).numpy() * trust
            actions, applied = (teacher_actions + own).clip(low, high), episode.actions.numpy()
            travel = mean_travel([actions], self.noise.action_scale)
            self.travel += TRAVEL_RATE * (travel - self.travel)
            if plan.noise is not None:
                # In a hand-over the action also holds the guard's offset, which is no noise.
                blended = (trust < 1) & (low < applied) & (applied < high)
                drawn = trust * plan.noise[: len(episode)].numpy()
                noise = np.where(blended, drawn, applied - actions)
        self.buffer.add(Trajectory(states, teacher_actions, corrections, rewards, ending, noise))
        if plan.again:
            rows = self.buffer.pair_last_two()
            if self.networks.critics.steps and rows.size:
                self.pairs.measure(self.networks.errors(self.buffer, rows))

    def set_fences(self, fences: Array | None) -> None:
        if fences is not self.buffer.fences:
            self.buffer.set_fences(fences)

    def retreat(self, kept: float) -> None:
        self.networks.retreat(kept)

    def take_over(
        self, start: DeepNetwork | None, inputs: tuple[Tensor, Tensor], rng: np.random.Generator
    ) -> None:
        """Go on from another update's correction, which is copied on `inputs`."""
        if start is None:
            self.networks.retreat(0.0)
        else:
            start = distil(start, self.networks.averaged(), *inputs, rng)
            self.networks = Networks(self.buffer, start, rng)
        self.caution.gain_is_confirmed, self.noise.growing = False, not self.noise.fixed
        self.owed = self.explored * self.buffer.settings.updates_per_step / 2

    def train(self, steps: int, rate: float, rng: np.random.Generator) -> Work[int]:
        """After an episode of `steps`. `rate` scales the actor's speed. Gives the updates made."""
        buffer, networks, noise = self.buffer, self.networks, self.noise
        settings = buffer.settings
        warmup = noise.settings.window_steps if noise.growing else settings.warmup_steps
        if self.explored < warmup or not noise.sigma.all():
            return 0
        thinning = min(settings.full_rate_steps / buffer.seen, 1.0) ** 0.5
        self.owed += steps * settings.updates_per_step * thinning
        if self.owed < settings.min_updates:
            return 0
        updates = int(self.owed) // 2 * 2
        self.owed -= updates
        networks.rescale(settings.unit * noise.sigma, *buffer.return_statistics())
        tau = min(rate * min(settings.actor_tau, 2 * settings.max_change / updates), 1.0)
        rounds = [(updates, tau)]
        if not networks.critics.steps:
            rounds.insert(0, (settings.warmup_updates, 0.0))
        step_size = self.caution.factor / settings.unit
        anchor = settings.anchor * self.caution.anchor * step_size / noise.max_sigma
        price = self._price()
        for count, tau in rounds:
            rows, paired = buffer.draw(count, rng)
            correlations = paired * self.pairs.correlation
            batches = networks.batches(buffer, rows, correlations, tau, step_size, anchor, price)
            task = Update(batches, networks.actor, networks.critics)
            yield Call(compiled_update.update, task, on_device=torch_update.update)
            networks.update_average(settings.averaged_share)
        return sum(count for count, _ in rounds)

    def findings(self) -> list[str]:
        if not self.noise.growing:
            return []
        return ["The steps ran out while the noise was still growing. Give more steps."]

    def _price(self) -> Array:
        """[action]: the reward that a unit of travel costs."""
        scale, caution = self.noise.action_scale, self.caution
        if self.travel_price is not None:
            return np.full_like(scale, self.travel_price)
        gain = caution.gain[0] / caution.length
        rewards = self.buffer["rewards"][-self.noise.settings.window_steps :]
        reward_std = float(rewards.std() + 0.01 * np.abs(rewards).mean())
        return automatic_price(self.travel, self.teacher_travel, gain, reward_std) / scale

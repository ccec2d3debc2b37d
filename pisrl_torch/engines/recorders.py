"""Records what a batched environment returns, and which episodes are still running.

Everything is copied, as an environment may write its next step into the same tensors. A recorder
has the latest `observation` [batch, observation] and `alive` [batch]. Its `record` returns False
once every episode has ended.
"""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.engines.actor import Trace
from pisrl_torch.plants.base import Transition

# Asking whether any run is alive makes the host wait for a GPU, so it is asked only this often.
STEPS_BETWEEN_CHECKS = 64


def _traces(observations: Array, rewards: Array, *ends: Array) -> list[Trace]:
    """Splits arrays [steps, batch, ...] by episode. `ends` are lengths, failed and terminal."""
    return [
        Trace(
            torch.from_numpy(observations[: steps + 1, row].copy()),
            torch.from_numpy(rewards[:steps, row].copy()),
            bool(failed),
            bool(terminal),
        )
        for row, (steps, failed, terminal) in enumerate(zip(*ends, strict=True))
    ]


class DeviceRecorder:
    """Keeps everything on the device until the episodes are over."""

    def __init__(self, observation: Tensor) -> None:
        self.observation = observation.to(torch.float32, copy=True)
        self.alive = observation.new_ones(len(observation), dtype=torch.bool)
        self._observations, self._rewards = [self.observation], list[Tensor]()
        self._lengths = torch.zeros_like(self.alive, dtype=torch.int64)
        self._failed, self._terminal = ~self.alive, ~self.alive

    def record(self, step: int, result: Transition) -> bool:
        self.observation = result.observation.to(torch.float32, copy=True)
        self._observations.append(self.observation)
        self._rewards.append(result.reward.to(torch.float64, copy=True))
        ended = result.failed | result.finished
        self._lengths += self.alive
        self._failed |= self.alive & result.failed
        self._terminal |= self.alive & ended
        self.alive = self.alive & ~(ended if result.truncated is None else ended | result.truncated)
        return (step + 1) % STEPS_BETWEEN_CHECKS != 0 or bool(self.alive.any())

    def traces(self) -> list[Trace]:
        steps = torch.stack(self._observations), torch.stack(self._rewards)
        ends = self._lengths, self._failed, self._terminal
        return _traces(*(it.cpu().numpy() for it in (*steps, *ends)))


class HostRecorder:
    """Works in NumPy, whose calls cost far less than torch's."""

    def __init__(self, observation: Tensor, horizon: int) -> None:
        batch = len(observation)
        self._observations = np.empty((horizon + 1, *observation.shape), np.float32)
        self._observations[0] = observation.detach().numpy()
        self._rewards = np.empty((horizon, batch))
        self._lengths = np.full(batch, horizon)
        self._failed, self._terminal = np.zeros((2, batch), np.bool_)
        self._alive, self._no_flags = np.ones(batch, np.bool_), bytes(batch)
        self._result: Transition | None = None
        self._latest = self._observations[0].copy()
        self.observation = torch.from_numpy(self._latest)
        self.alive = torch.from_numpy(self._alive)

    def record(self, step: int, result: Transition) -> bool:
        if result is not self._result:
            self._result = result
            self._views = [part.detach().numpy() for part in result if part is not None]
        observation, self._rewards[step], *flags = self._views
        self._latest[:] = self._observations[step + 1] = observation
        for flag in flags:
            if flag.tobytes() != self._no_flags:
                return self._end_episodes(step, *flags)
        return True

    def traces(self) -> list[Trace]:
        ends = self._lengths, self._failed, self._terminal
        return _traces(self._observations, self._rewards, *ends)

    def _end_episodes(
        self, step: int, failed: Array, finished: Array, truncated: Array | bool = False
    ) -> bool:
        ending = self._alive & (failed | finished | truncated)
        if not np.count_nonzero(ending):
            return True
        self._lengths[ending], self._failed[ending] = step + 1, failed[ending]
        self._terminal[ending] = (failed | finished)[ending]
        self._alive = self._alive & ~ending
        self.alive = torch.from_numpy(self._alive)
        return bool(self._alive.any())

"""The environment's side of a batch of episodes, and which of them go on.

A recorder copies all it is given, as an environment may write its next step into the same tensors.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.engines.actor import Trace
from pisrl_torch.plants.base import Transition

Flags = NDArray[np.bool_]

# Asking whether any run is alive makes the host wait for a GPU, so there it is asked seldom.
STEPS_BETWEEN_CHECKS = 64


class Recorder(ABC):
    observation: Tensor  # [batch, observation] float32: the latest, perhaps overwritten in place
    alive: Tensor  # [batch] bool

    @abstractmethod
    def note(self, step: int, result: Transition) -> bool:
        """Take down a step. False means that every episode has ended."""

    @abstractmethod
    def columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """CPU observations and rewards [steps, batch, ...]; lengths, failed, terminal [batch]."""

    def traces(self) -> list[Trace]:
        observations, rewards, *ends = self.columns()
        seen, paid = observations.numpy(), rewards.numpy()
        return [
            Trace(
                torch.from_numpy(seen[: steps + 1, row].copy()),
                torch.from_numpy(paid[:steps, row].copy()),
                failed,
                terminal,
            )
            for row, (steps, failed, terminal) in enumerate(
                zip(*(end.tolist() for end in ends), strict=True)
            )
        ]


class DeviceRecorder(Recorder):
    """Keeps everything on the device until the episodes are over."""

    def __init__(self, observation: Tensor) -> None:
        self.observation = observation.to(torch.float32, copy=True)
        self.alive = observation.new_ones(len(observation), dtype=torch.bool)
        self._observations, self._rewards = [self.observation], list[Tensor]()
        self._lengths = torch.zeros_like(self.alive, dtype=torch.int64)
        self._failed, self._terminal = ~self.alive, ~self.alive

    def note(self, step: int, result: Transition) -> bool:
        self.observation = result.observation.to(torch.float32, copy=True)
        self._observations.append(self.observation)
        self._rewards.append(result.reward.to(torch.float64, copy=True))
        ended = result.failed | result.finished
        self._lengths += self.alive
        self._failed |= self.alive & result.failed
        self._terminal |= self.alive & ended
        self.alive = self.alive & ~(ended if result.truncated is None else ended | result.truncated)
        return (step + 1) % STEPS_BETWEEN_CHECKS != 0 or bool(self.alive.any())

    def columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        return (
            torch.stack(self._observations).cpu(),
            torch.stack(self._rewards).cpu(),
            self._lengths.cpu(),
            self._failed.cpu(),
            self._terminal.cpu(),
        )


class HostRecorder(Recorder):
    """Works in NumPy, whose calls cost far less than torch's."""

    def __init__(self, observation: Tensor, horizon: int) -> None:
        batch = len(observation)
        self._observations = np.empty((horizon + 1, *observation.shape), np.float32)
        self._observations[0] = observation.detach().numpy()
        self._rewards = np.empty((horizon, batch))
        self._lengths = np.full(batch, horizon)
        self._failed, self._terminal = np.zeros((2, batch), np.bool_)
        self._alive, self._all_clear = np.ones(batch, np.bool_), bytes(batch)
        self._result: Transition | None = None
        self._latest = self._observations[0].copy()
        self.observation = torch.from_numpy(self._latest)
        self.alive = torch.from_numpy(self._alive)

    def note(self, step: int, result: Transition) -> bool:
        if result is not self._result:
            self._result = result
            self._views = [part.detach().numpy() for part in result if part is not None]
        observation, self._rewards[step], *flags = self._views
        self._latest[:] = self._observations[step + 1] = observation
        for flag in flags:
            if flag.tobytes() != self._all_clear:
                return self._close(step, *flags)
        return True

    def columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        return (
            torch.from_numpy(self._observations),
            torch.from_numpy(self._rewards),
            torch.from_numpy(self._lengths),
            torch.from_numpy(self._failed),
            torch.from_numpy(self._terminal),
        )

    def _close(
        self, step: int, failed: Flags, finished: Flags, truncated: Flags | bool = False
    ) -> bool:
        ending = self._alive & (failed | finished | truncated)
        if not np.count_nonzero(ending):
            return True
        self._lengths[ending], self._failed[ending] = step + 1, failed[ending]
        self._terminal[ending] = (failed | finished)[ending]
        self._alive = self._alive & ~ending
        self.alive = torch.from_numpy(self._alive)
        return bool(self._alive.any())

"""The torch engine: all runs step together, on any device, in any environment."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pisrl_torch.domains.base import Domain
from pisrl_torch.engines.actor import Actor, Trace
from pisrl_torch.engines.base import Engine
from pisrl_torch.episode import Episode, Request
from pisrl_torch.errors import PisrlError

# Asking whether any run is alive makes the host wait for a GPU, so there it is asked seldom.
STEPS_BETWEEN_GPU_CHECKS = 64


class TorchEngine(Engine):
    name = "torch"
    batched = True

    def __init__(self, domain: Domain, device: torch.device, actor: Actor) -> None:
        self._spec = domain.spec
        self._device = device
        self._env = domain.make_env(device)
        self._actor = actor

    @torch.no_grad()
    def play(self, requests: Sequence[Request]) -> list[Episode]:
        env, actor = self._env, self._actor
        check_every = 1 if self._device.type == "cpu" else STEPS_BETWEEN_GPU_CHECKS
        actor.begin(requests)
        observation = env.reset([r.run for r in requests], [r.seed for r in requests])
        observation = observation.to(torch.float32, copy=True)
        alive = torch.ones(len(requests), dtype=torch.bool, device=self._device)
        observations, log = [observation], []
        for step in range(self._spec.horizon):
            action = actor.act(step, observation, env.teach(observation).float(), alive)
            result = env.step(action, alive)
            # Copies, because an environment may write its next step into the same tensors.
            observation = result.observation.to(torch.float32, copy=True)
            observations.append(observation)
            terminal = result.failed | result.finished
            log.append((alive, result.reward.clone(), result.failed.clone(), terminal))
            alive = alive & ~(terminal if result.truncated is None else terminal | result.truncated)
            if (step + 1) % check_every == 0 and not alive.any():
                break
        played, rewards, failed, terminal = (
            torch.stack(column, dim=1).cpu() for column in zip(*log, strict=True)
        )  # each [batch, steps]
        states = torch.stack(observations, dim=1).cpu()
        traces = [
            Trace(
                states[row, : steps + 1].clone(),
                rewards[row, :steps].to(torch.float64, copy=True),
                bool(failed[row, steps - 1]),
                bool(terminal[row, steps - 1]),
            )
            for row, steps in enumerate(played.sum(1).tolist())
        ]
        episodes = actor.end(traces)
        for request, episode in zip(requests, episodes, strict=True):
            _check_finite(request.run, "the environment gave an observation", episode.observations)
            _check_finite(request.run, "the environment gave a reward", episode.rewards)
            _check_finite(request.run, "the teacher gave an action", episode.teacher_actions)
        return episodes

    def state(self) -> Any:
        return self._actor.state()

    def restore(self, state: Any) -> None:
        self._actor.restore(state)

    def close(self) -> None:
        self._env.close()


def _check_finite(run: int, what: str, values: Tensor) -> None:
    bad = ~torch.isfinite(values)
    if bad.any():
        raise PisrlError(
            f"In run {run}, {what} that is NaN or infinite at step {int(bad.nonzero()[0, 0])}. "
            "Nothing was learned from that episode. Make the value finite, or end the episode "
            "before it diverges."
        )

"""The torch engine: all runs step together, on any device, in any environment."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.actor import Actor
from pisrl_torch.engines.base import Engine
from pisrl_torch.engines.recorders import DeviceRecorder, HostRecorder
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import BatchedEnv, Spec, Transition
from pisrl_torch.policy.plan import Request


class TorchEngine(Engine):
    name = "torch"
    batched = True

    def __init__(
        self, spec: Spec, env: BatchedEnv, device: torch.device, actor: Actor, description: str
    ) -> None:
        """`description` names the search, for `describe`."""
        self._spec, self._env, self._device = spec, env, device
        self._actor, self._description = actor, description

    def describe(self) -> str:
        return f"torch engine on {self._device}, {self._description}"

    @torch.no_grad()
    def play(self, requests: Sequence[Request]) -> list[Episode]:
        env, actor, spec, batch = self._env, self._actor, self._spec, len(requests)
        actor.begin(requests)
        first = env.reset([r.run for r in requests], [r.seed for r in requests])
        self._check_shape("reset()", first, batch, spec.observation_size)
        recorder = HostRecorder(first, spec.horizon) if first.is_cpu else DeviceRecorder(first)
        # Any other environment may keep or change what it is given, so it gets copies.
        copies = getattr(env, "copies_its_inputs", False)
        for step in range(spec.horizon):
            teacher_action = env.teach(
                recorder.observation if copies else recorder.observation.clone()
            )
            if not step:
                self._check_shape("teach()", teacher_action, batch, spec.action_size)
                if teacher_action.is_complex():
                    raise PisrlError("The teacher gave complex numbers. It must give real ones.")
            if teacher_action.dtype is not torch.float32:
                teacher_action = teacher_action.float()
            action = actor.act(step, recorder.observation, teacher_action, recorder.alive)
            result = env.step(action if copies else action.clone(), recorder.alive)
            if not step:
                self._check_transition(result, batch)
            if not recorder.record(step, result):
                break
        episodes = actor.end(recorder.traces())
        for request, episode in zip(requests, episodes, strict=True):
            _check_finite(request.run, "the environment gave an observation", episode.observations)
            _check_finite(request.run, "the environment gave a reward", episode.rewards)
            _check_finite(request.run, "the teacher gave an action", episode.teacher_actions)
        return episodes

    def close(self) -> None:
        self._env.close()

    def _check_transition(self, result: Transition, batch: int) -> None:
        if not isinstance(result, Transition):
            raise PisrlError(f"step() gave a {type(result).__name__}. It must give a Transition.")
        observation, reward, *flags = result
        self._check_shape("step()'s observation", observation, batch, self._spec.observation_size)
        self._check_shape("step()'s reward", reward, batch)
        for name, flag in zip(Transition._fields[2:], flags, strict=True):
            if flag is None and name == "truncated":
                continue
            self._check_shape(f"step()'s {name}", flag, batch)
            if flag is not None and flag.dtype != torch.bool:
                raise PisrlError(f"step()'s {name} holds {flag.dtype}. It must hold torch.bool.")

    def _check_shape(self, what: str, value: object, *shape: int) -> None:
        """Compiled code trusts these shapes, and broadcasting would hide a wrong one."""
        if not isinstance(value, Tensor):
            found = f"a {type(value).__name__}"
        elif value.shape != shape or value.device.type != self._device.type:
            found = f"shape {tuple(value.shape)} on {value.device}"
        else:
            return
        raise PisrlError(
            f"The environment's {what} gave {found}. For this batch and the domain's spec, it "
            f"must give a tensor of shape {shape} on {self._device}."
        )


def _check_finite(run: int, what: str, values: Tensor) -> None:
    finite = np.isfinite(values.numpy())
    if not finite.all():
        raise PisrlError(
            f"In run {run}, {what} that is NaN or infinite at step {np.argwhere(~finite)[0, 0]}. "
            "Nothing was learned from that episode. Make the value finite, or end the episode "
            "before it diverges."
        )

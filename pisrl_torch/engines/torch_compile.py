"""`compile=true`: torch.compile for the built-in physics and for the batched action rule."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Transition
from pisrl_torch.plants.equations import EquationDomain, EquationEnv

BACKEND = "inductor"


def compiled(function: Callable[..., Any], dynamic: bool) -> Callable[..., Any]:
    fast = torch.compile(function, dynamic=dynamic, backend=BACKEND)

    def call(*arguments: Any) -> Any:
        try:
            return fast(*arguments)
        except torch._dynamo.exc.TorchDynamoException as error:
            raise PisrlError(
                f"compile=true: torch.compile failed ({str(error).strip().splitlines()[0]}). It "
                "needs a C++ compiler, and Triton on a GPU. Install them, or use compile=false."
            ) from error

    return call


class CompiledEnv(EquationEnv):
    """A compiled call has a high fixed cost, so one call steps, observes and asks the teacher.

    Compiling can take minutes, so it must happen once. The state is therefore one matrix, which
    hides how its components alias, and a batch that has shrunk is padded back to `width` rows.
    """

    def __init__(self, domain: EquationDomain, device: torch.device, width: int) -> None:
        super().__init__(domain, device)
        self._width, equations = width, domain.equations

        def advance(
            state: Tensor, action: Tensor, noise: Tensor, given: Tensor
        ) -> tuple[Tensor, ...]:
            after, *outcome = equations.step(
                state.unbind(), action.double().unbind(1), noise.unbind(), given.unbind()
            )
            observation = torch.stack(equations.observe(after), dim=1).float()
            teacher_action = torch.stack(equations.teacher(observation.double().unbind(1)), dim=1)
            return torch.stack(after), teacher_action.float(), observation, *outcome

        self._advance = compiled(advance, dynamic=False)

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        self._batch, self._spare = len(seeds), max(0, self._width - len(seeds))
        observation = super().reset(runs, [*seeds, *[0] * self._spare]).float()
        self._state, self._teacher_action = torch.stack(self._state), super().teach(observation)
        return observation[: self._batch]

    def teach(self, observation: Tensor) -> Tensor:
        return self._teacher_action[: self._batch]

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        noise = self._noise[self._step] * self._noise_std[:, None]
        self._state, self._teacher_action, *result = self._advance(
            self._state, pad(action, (0, 0, 0, self._spare)), noise, self._schedule[self._step]
        )
        self._step += 1
        return Transition(*(part[: self._batch] for part in result))

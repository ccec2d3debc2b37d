"""`compile=true`: torch.compile for the built-in physics and for the batched action rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from pisrl_torch.domains.equations import Components, EquationDomain, Outcome
from pisrl_torch.errors import PisrlError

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


def compile_equations(domain: EquationDomain, runs: int) -> EquationDomain:
    """The same domain, for the torch engine alone.

    Compiling takes minutes, so it must happen once. Components therefore go in as one matrix,
    which hides how they alias, and a batch that has shrunk is padded back to `runs` columns.
    """
    equations = domain.equations

    def matrix(components: Components) -> Tensor:
        return pad(torch.stack(tuple(components)), (0, max(0, runs - len(components[0]))))

    def by_components(function: Callable[..., Components]) -> Callable[..., Components]:
        return lambda values: function(matrix(values))[:, : len(values[0])].unbind()

    def observe(state: Tensor) -> Tensor:
        return torch.stack(equations.observe(state.unbind()))

    def teacher(observation: Tensor) -> Tensor:
        return torch.stack(equations.teacher(observation.unbind()))

    def advance(*matrices: Tensor) -> tuple[Tensor, ...]:
        state, *results = equations.step(*(values.unbind() for values in matrices))
        return torch.stack(state), *results

    fast_advance = compiled(advance, dynamic=False)

    def step(
        state: Components, action: Components, noise: Components, given: Components
    ) -> Outcome:
        results = fast_advance(matrix(state), matrix(action), matrix(noise), torch.stack(given))
        after, reward, failed, finished = (part[..., : len(action[0])] for part in results)
        return after.unbind(), reward, failed, finished

    fast = replace(
        equations,
        observe=by_components(compiled(observe, dynamic=False)),
        teacher=by_components(compiled(teacher, dynamic=False)),
        step=step,
    )
    return replace(domain, equations=fast)

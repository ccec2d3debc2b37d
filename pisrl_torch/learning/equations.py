"""The paper's equations and learning rules, each as one small function."""

from statistics import median
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.core.seeding import normals
from pisrl_torch.policy.cases import CaseBase

Series = TypeVar("Series", Tensor, NDArray[np.float64])


def gaussian_noise(sigma: Tensor, steps: int, rng: np.random.Generator) -> Tensor:
    """Equation 4: [steps, action] offsets with standard deviations `sigma` [action]."""
    return normals(rng, steps, len(sigma)).mul_(sigma)


def applied_noise(noise: Tensor, trust: Tensor) -> Tensor:
    """[steps, action]: what reached the plant, given each step's `trust` [steps]."""
    return torch.from_numpy(noise.numpy()[: trust.shape[0]] * trust.numpy()[:, None])


def mean_step_distance(trajectories: list[Tensor]) -> float:
    """Equation 5, pooled over trajectories [states, observation]."""
    return float(torch.cat([states.diff(dim=0).norm(dim=1) for states in trajectories]).mean())


def case_limit(trajectories: list[Tensor], theta: float) -> int:
    """Equation 6: the first trajectory's length, plus how many thetas the others stray from it."""
    first = trajectories[0]
    farthest = torch.zeros(len(first))
    for other in trajectories[1:]:
        shared = min(len(first), len(other))
        apart = (other[:shared] - first[:shared]).norm(dim=1)
        farthest[:shared] = torch.maximum(farthest[:shared], apart)
    return len(first) + int((farthest / theta).floor().sum())


def _accumulate_backwards(values: NDArray[np.float64], discount: float) -> None:
    for step in range(len(values) - 2, -1, -1):
        values[step] += discount * values[step + 1]


_compiled_accumulate = compile_cached(_accumulate_backwards, allocates=False)


def discounted_sums(rewards: Tensor, discount: float) -> Tensor:
    """Figure 8, line 24: the float64 return that follows each step [steps]."""
    sums = rewards.numpy().astype(np.float64)
    _compiled_accumulate(sums, float(discount))
    return torch.from_numpy(sums)


def first_visits(visited: Tensor) -> tuple[Tensor, Tensor]:
    """Figure 7, line 07: the distinct cases in `visited` [steps], and each one's first step."""
    rows, steps = np.unique(visited.numpy(), return_index=True)
    return torch.from_numpy(rows[rows >= 0]), torch.from_numpy(steps[rows >= 0])


def last_visits(visited: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct cases in `visited` [steps], and each one's last step."""
    rows, steps_from_end = first_visits(visited.flip(0))
    return rows, len(visited) - 1 - steps_from_end


def td_errors(rewards: Series, values: Series, gamma: float) -> Series:
    """Figure 8, line 32, for rewards [steps] and values [steps + 1]."""
    return rewards + gamma * values[1:] - values[:-1]


def passes_gate(total: float, best: float, gate: float) -> bool:
    """Figure 8, line 27, with the threshold as a share of the best return (section 3.3)."""
    return total > best - gate * abs(best)


def count_uses(cases: CaseBase, visited: Tensor) -> None:
    rows = visited.numpy()
    np.add.at(cases.uses.numpy(), rows[rows >= 0], np.float32(1))


def evict_least_used(cases: CaseBase, eta: int) -> None:
    """Figure 6, line 18, and Figure 8, line 39. Of equally used cases the oldest goes first."""
    excess = len(cases) - eta
    if excess <= 0:
        return
    uses = cases.uses.numpy()
    candidates = np.flatnonzero(uses == uses.min())  # a partition is slow among many equals
    if len(candidates) < excess:
        candidates = np.flatnonzero(uses <= np.partition(uses, excess - 1)[excess - 1])
    order = np.lexsort((cases.serials.numpy()[candidates], uses[candidates]))
    cases.remove(torch.from_numpy(candidates[order[:excess]]))


def usual_floor(returns: list[float], deviations: float) -> float:
    """The median, less so many median absolute deviations. One lucky return does not move it."""
    usual = median(returns)
    return usual - deviations * median([abs(it - usual) for it in returns])

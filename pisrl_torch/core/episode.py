"""One trajectory, as engines give it to learners."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from pisrl_torch.core.state import saved_as


@saved_as(
    "episode", "observations actions teacher_actions rewards cases distances trust failed terminal"
)
@dataclass(frozen=True)
class Episode:
    """One trajectory, as CPU tensors."""

    observations: Tensor  # [steps + 1, observation] float32
    actions: Tensor  # [steps, action] float32, as sent to the environment
    teacher_actions: Tensor  # [steps, action] float32, whoever acted; within the bounds
    rewards: Tensor  # [steps] float64
    # [steps] int64: the nearest case's row, or -1 with none in reach. A case grown at step t of
    # this episode is numbered len(case base) + t.
    cases: Tensor
    distances: Tensor  # [steps] float32: to that case, or infinity
    trust: Tensor  # [steps] float32: 0 where the teacher acted alone, 1 where the policy did
    failed: bool
    terminal: bool  # failed or finished, so that no reward could have followed

    def __len__(self) -> int:
        return self.rewards.shape[0]

    @property
    def states(self) -> Tensor:
        """[steps, observation]: where each action was taken."""
        return self.observations[:-1]

    @cached_property
    def total_reward(self) -> float:
        return float(self.rewards.sum())

    @cached_property
    def teacher_steps(self) -> int:
        """The number of steps on which the teacher had more than half of the action."""
        return int((self.trust < 0.5).count_nonzero())

    @cached_property
    def policy_acted(self) -> bool:
        """If so, a failure counts against the policy, even if the teacher had taken over."""
        return bool(self.trust.any())

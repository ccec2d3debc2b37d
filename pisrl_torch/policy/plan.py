"""What a learner asks an engine to play."""

from dataclasses import dataclass

from torch import Tensor

from pisrl_torch.policy.definition import Policy


@dataclass(frozen=True)
class Plan:
    """How to play one episode."""

    policy: Policy
    noise: Tensor | None = None  # [horizon, action] float32, added to the policy's proposals
    # Cloning (Figure 6), for a CASES policy: an unknown state and the teacher's action serve as a
    # case for the rest of the episode. The case base itself is left to the learner.
    grow: bool = False
    again: int = 0  # reuse the seed of so many episodes before, for a paired comparison; True is 1


@dataclass(frozen=True)
class Request:
    run: int
    seed: int  # of the environment's randomness
    plan: Plan

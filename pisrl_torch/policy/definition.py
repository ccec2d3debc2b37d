"""What learners hand to engines: a policy as plain data."""

import math
from dataclasses import dataclass
from enum import IntEnum

from torch import Tensor

from pisrl_torch.control.tuning import Tuning
from pisrl_torch.core.state import saved_as
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.network import DeepNetwork, Network
from pisrl_torch.policy.watch import Watch


@saved_as("policy_kind", "value")
class Kind(IntEnum):
    """How a `Policy` computes its action."""

    TEACHER = 0
    CASES = 1
    NETWORK = 2
    CORRECTION = 3
    DEEP_CORRECTION = 4
    RETUNED = 5


@saved_as("bounds", "size rate")
@dataclass(frozen=True)
class Bounds:
    """On the correction, which is the action minus the teacher's. Infinity is no bound."""

    size: tuple[float, ...]  # [action]
    rate: tuple[float, ...]  # [action]: its change in one step, from 0 before an episode's first

    @property
    def has_rate(self) -> bool:
        return any(map(math.isfinite, self.rate))


@saved_as(
    "policy",
    "kind cases theta fade slope network",
    added=dict.fromkeys(("deep", "fences", "bounds", "watch", "risk", "tuning")),
)
@dataclass(frozen=True)
class Policy:
    """action = clip(trust * (proposal + noise) + (1 - trust) * teacher's action)

    With c the nearest case and d its distance:

    | kind       | proposal                             | trust                                  |
    | TEACHER    |                                      | 0                                      |
    | CASES      | c.action + (state - c.state) @ slope | 1 if d < theta, else 0 (Equation 2)    |
    | NETWORK    | network(state)                       | 1                                      |
    | CORRECTION | teacher's action + network(state)    | (1 - c.danger) times a ramp that falls |
    |            |                                      | from 1 at theta to 0 at `reach`        |

    With `risk`, the trust of CASES is 1 less that curve's value at d, and 0 from `reach` on.

    A DEEP_CORRECTION is a CORRECTION that adds deep(state, teacher's action). With `fences`, the
    trust of either is also multiplied by the least of [state, 1] @ fences, held within 0 and 1.

    With `watch`, the guard also monitors the steps so far (`guard.step`). It may lower the trust,
    filter and clip the proposal, and add an offset to the teacher's action.

    A RETUNED policy is the controller in `tuning`. For any other kind, that controller takes the
    teacher's place (`engines.retuning`).

    With `bounds`, the correction is clipped before the action is, at any trust. So after a
    hand-over a correction decays at its rate.

    Observations and the teacher's action are rounded to float32 first. Distances and actions are
    then computed in float64, and the action is rounded to float32; of equally near cases the
    first wins. That is why engines and loaded policies agree to the bit. `pisrl_torch.policy.kinds`
    holds the code.
    """

    kind: Kind
    cases: CaseBase | None = None
    theta: float = math.inf
    fade: float = 1.0  # reach / theta; above 1 for a CORRECTION, or with `risk`
    slope: Tensor | None = None  # [observation, action]
    network: Network | None = None
    deep: DeepNetwork | None = None
    fences: Tensor | None = None  # [observation + 1, fences] float32
    bounds: Bounds | None = None
    watch: Watch | None = None
    risk: Tensor | None = None  # [knots] float32, for CASES: see `kinds.risk_curve`
    tuning: Tuning | None = None

    @property
    def reach(self) -> float:
        """Cases at this distance or beyond play no part."""
        return self.theta * self.fade


TEACHER = Policy(Kind.TEACHER)

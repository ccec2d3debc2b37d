"""Risk functions (Equation 2): the teacher's share of the action, by the distance to a case."""

from collections.abc import Callable

import torch
from torch import Tensor

from pisrl_torch.config.risk_names import find_own
from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.errors import PisrlError
from pisrl_torch.policy.kinds.risk_curve import INTERVALS

# (float64 distances [n] to the nearest case in thetas, failures of the run's improvement so far)
# -> risks [n], from 0 where the policy acts alone to 1 where the teacher does.
RiskFunction = Callable[[Tensor, int], Tensor]

MAX_DISTANCE = 4  # thetas; beyond them the teacher acts alone, whatever the function says
HALF_WIDTH = 0.2  # of the continuous function's rise, in thetas
CONTRACTION = 0.7  # at each failure
MIN_SAFE_RADIUS = 0.25  # thetas; within them the risk is always 0


def binary_risk(distance: Tensor, failures: int) -> Tensor:
    """The paper's risks [n]: 0 within theta of a case, and 1 elsewhere.

    distance: [n], to the nearest case, in thetas.
    failures: the run's failures while improving, which this function ignores.
    """
    return (distance >= 1).double()


def continuous_risk(distance: Tensor, failures: int) -> Tensor:
    """Risks [n] that rise linearly from 0 at 0.8 thetas to 1 at 1.2 thetas.

    distance: [n], to the nearest case, in thetas.
    failures: the run's failures while improving. Each moves the rise towards the cases.
    """
    share = CONTRACTION**failures
    start, end = max((1 - HALF_WIDTH) * share, MIN_SAFE_RADIUS), 1 + HALF_WIDTH * share
    return ((distance - start) / (end - start)).clamp(0, 1)


BUILT_IN: dict[str, RiskFunction] = {"binary": binary_risk, "continuous": continuous_risk}


def tabulate(name: str, failures: int) -> tuple[float, Tensor | None]:
    """A policy's `fade` and `risk` for the function that the setting `algorithm.risk` names."""
    function = BUILT_IN.get(name) or find_own(name)
    distances = torch.linspace(0, MAX_DISTANCE, MAX_DISTANCE * INTERVALS + 1, dtype=torch.float64)
    trusted = (_risks(function, name, distances, failures) < 1).nonzero()
    if not len(trusted):
        raise PisrlError(
            f"algorithm.risk={name} gives 1 at every distance, so only the teacher would act. "
            "Give 0 near a case, and 1 far from it."
        )
    reach = min(max((int(trusted[-1]) + 1) / INTERVALS, 1.0), MAX_DISTANCE)
    # The last knot lies just within the reach, so that a jump there stays a jump.
    knots = torch.linspace(0, reach * (1 - 1e-12), INTERVALS + 1, dtype=torch.float64)
    curve = _risks(function, name, knots, failures).float()
    return reach, curve if reach > 1 or curve.any() else None


def _risks(function: RiskFunction, name: str, distances: Tensor, failures: int) -> Tensor:
    try:
        risks = torch.as_tensor(function(distances.clone(), failures)).detach().double()
    except Exception as error:
        raise blame(error, f"algorithm.risk={name}, called with (distances, failures),") from error
    if risks.shape != distances.shape or not ((risks >= 0) & (risks <= 1)).all():
        raise PisrlError(
            f"algorithm.risk={name} must give one risk from 0 to 1 for each distance in the "
            "tensor that it gets. End it with .clamp(0, 1), and avoid NaN at distance 0."
        )
    return risks

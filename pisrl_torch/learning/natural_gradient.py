"""Natural policy gradient (Kakade, 2001) on the readout of a network with fixed hidden units."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.seeding import normals
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning.batching import Call, Work
from pisrl_torch.policy.network import Network

UNIT_STEEPNESS = 1.5
LINEAR_DAMPING = 0.03
UNIT_DAMPING = 0.05
CASE_WEIGHT = 0.3  # in the metric, so that a step stays small in known states that are rarely met
METRIC_MEMORY = 4000  # steps
SHRINK_WEIGHT = 0.02  # of the states in `shrink_at`, against all others
MAX_STEP = 1.0  # in sigmas
# The power of an action's squared gradient in its share of a step. Linear steps are longer, so a
# lesser action would follow the critic's errors further.
FOCUS, LINEAR_FOCUS = 1.0, 3.0


def zero_network(
    states: Tensor, scale: Tensor, actions: int, units: int, rng: np.random.Generator
) -> Network:
    """A network of zero output, with units centred on some of `states` [n, observation]."""
    axes = states.shape[1]
    hidden = normals(rng, axes, units)
    for unit in range(units):
        # Most units depend on one or two axes, since a random direction mixes all of them.
        used = ([unit // 3 % axes], list(rng.permutation(axes)[:2]), range(axes))[unit % 3]
        hidden[[axis not in used for axis in range(axes)], unit] = 0
    hidden *= UNIT_STEEPNESS / hidden.norm(dim=0)
    centre = states.mean(0, keepdim=True)
    centres = (states[rng.integers(len(states), size=units)] - centre) * scale
    bias = -(centres * hidden.T).sum(1)[None]
    readout = torch.zeros(1 + axes + units, actions)
    return Network(centre, scale[None].clone(), hidden, bias, readout)


def _second_moments(features: Tensor) -> Tensor:
    return (features.T @ features).double() / len(features)


def _subsample(rows: Tensor, count: int) -> Tensor:
    return rows[:: max(len(rows) // count, 1)]


@saved_as("smooth_change", "network brake=damping fisher", added={"linear": False, "focus": False})
class NaturalGradient:
    def __init__(
        self, network: Network, damping: float, linear: bool = False, focus: bool = False
    ) -> None:
        """`linear` is for a network without units. `focus` gives most of a step to the actions
        whose gradient is longest."""
        self.linear, self.focus = linear, focus
        self.network = network
        self.damping = damping  # of the feedback terms, against the constant
        self.fisher: Tensor | None = None  # [features, features], of the recent steps

    def step(
        self, states: Tensor, scores: Tensor, known: Tensor, sigma: Tensor, rate: float
    ) -> Work[Tensor]:
        """Move the actions at `states` [n, observation] along `scores` [n, action].

        A score is the noise, in sigmas, times its advantage. `known` holds the cases' states.
        Returns the change of the readout.
        """
        if self.fisher is None:
            self.fisher = _second_moments(self.network.features(_subsample(states, 1000)))
        weight, known = min(0.3, len(states) / METRIC_MEMORY), _subsample(known, 300)
        case_weight = CASE_WEIGHT
        if self.linear:
            # A linear function cannot overfit rare states, so the latest steps suffice as metric.
            # While the mean state drifts, older ones would turn each shift into a weaker gain.
            weight, case_weight = 1.0, 0.0
            # The actions share one advantage, which dilutes each one's gradient by this factor.
            rate *= len(sigma) ** 0.5
        focus = self.focus * (LINEAR_FOCUS if self.linear else FOCUS)
        own = self.network, self.fisher, self.damping, case_weight, focus
        self.fisher, change = yield Call(_step, (*own, weight, states, scores, known, sigma, rate))
        self.add(change)
        return change

    def shrink_at(self, states: Tensor, known: Tensor) -> None:
        """Shrink the output at `states` [n, observation], with little change elsewhere."""
        if self.fisher is None:
            return
        there = SHRINK_WEIGHT * _second_moments(self.network.features(states))
        readout = self.network.readout.double()
        metric = _metric(
            self.network, self.fisher, self.damping, CASE_WEIGHT, _subsample(known, 300)
        )
        self.add(-torch.linalg.solve(metric + there, there @ readout).float())

    def add(self, change: Tensor) -> None:
        self.network = replace(self.network, readout=self.network.readout + change)

    def slope_of(self, change: Tensor) -> Tensor:
        """[observation, action]: the linear fit of a readout, over the recent steps."""
        assert self.fisher is not None
        linear = 1 + self.network.scale.shape[1]
        moments = self.fisher[:linear, :linear] + 1e-6 * torch.eye(linear)
        through_units = torch.linalg.solve(moments, self.fisher[:linear, linear:]).float()
        return (change[:linear] + through_units @ change[linear:])[1:] * self.network.scale.T


def _step(
    network: Network,
    fisher: Tensor,
    damping: float,
    case_weight: float,
    focus: float,
    weight: float,
    states: Tensor,
    scores: Tensor,
    known: Tensor,
    sigma: Tensor,
    rate: float,
) -> tuple[Tensor, Tensor]:
    """The new `fisher`, and the change of the readout."""
    features = network.features(states)
    fisher = fisher + weight * (_second_moments(_subsample(features, 1000)) - fisher)
    gradient = (scores.T @ features).T.double() / len(states)
    direction = torch.linalg.solve(_metric(network, fisher, damping, case_weight, known), gradient)
    length = (direction * gradient).sum().clamp(min=1e-30).sqrt()
    squares = (direction * gradient).sum(0).clamp(min=1e-30)  # [action]
    shares = (squares / squares.max()) ** focus
    direction = direction * shares * (squares.sum() / (squares * shares**2).sum()).sqrt()
    return fisher, (direction * (MAX_STEP / length).clamp(max=rate)).float() * sigma


def _metric(
    network: Network, fisher: Tensor, damping: float, case_weight: float, known: Tensor
) -> Tensor:
    """[features, features]: the damped Fisher matrix."""
    # Centred, or a shift of the action would be cheaper as a slope that leaves the
    # older cases unchanged, and such a slope is positive feedback.
    everywhere = network.features(known)
    metric = fisher + case_weight * _second_moments(everywhere - everywhere.mean(0))
    metric += (damping - 1) * (fisher - fisher[:, :1] * fisher[:1])
    metric.diagonal()[1 : 1 + known.shape[1]] += LINEAR_DAMPING
    metric.diagonal()[1 + known.shape[1] :] += UNIT_DAMPING
    return metric

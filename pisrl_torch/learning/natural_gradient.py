"""A smooth change of the actions, and the natural-gradient step that finds it."""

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
WITHDRAWAL = 0.02  # the weight of the states to withdraw from, against all others
LONGEST_STEP = 1.0  # in sigmas


def zero_network(
    states: Tensor, scale: Tensor, actions: int, units: int, rng: np.random.Generator
) -> Network:
    """Zero everywhere. Its fixed units bend at some of `states` [n, observation]."""
    axes = states.shape[1]
    hidden = normals(rng, axes, units)
    for unit in range(units):
        # Most units watch one axis or two, since a random direction blurs them all together.
        watched = ([unit // 3 % axes], list(rng.permutation(axes)[:2]), range(axes))[unit % 3]
        hidden[[axis not in watched for axis in range(axes)], unit] = 0
    hidden *= UNIT_STEEPNESS / hidden.norm(dim=0)
    centre = states.mean(0, keepdim=True)
    bends = (states[rng.integers(len(states), size=units)] - centre) * scale
    bias = -(bends * hidden.T).sum(1)[None]
    readout = torch.zeros(1 + axes + units, actions)
    return Network(centre, scale[None].clone(), hidden, bias, readout)


def _second_moments(features: Tensor) -> Tensor:
    return (features.T @ features).double() / len(features)


def _some(rows: Tensor, count: int) -> Tensor:
    return rows[:: max(len(rows) // count, 1)]


@saved_as("smooth_change", "network brake fisher", added={"linear": False, "focus": False})
class NaturalGradient:
    def __init__(
        self, network: Network, brake: float, linear: bool = False, focus: bool = False
    ) -> None:
        """`linear` is for a network without units. `focus` gives most of a step to the actions
        whose gradient is longest."""
        self.linear, self.focus = linear, focus
        self.network = network
        self.brake = brake  # how many times more slowly than the constant the rest is changed
        self.fisher: Tensor | None = None  # [features, features], of the recent steps

    def step(
        self, states: Tensor, scores: Tensor, known: Tensor, sigma: Tensor, rate: float
    ) -> Work[Tensor]:
        """Move the actions at `states` [n, observation] along `scores` [n, action].

        A score is the noise, in sigmas, times its advantage. `known` holds the cases' states.
        Returns the change of the readout.
        """
        if self.fisher is None:
            self.fisher = _second_moments(self.network.features(_some(states, 1000)))
        weight, known = min(0.3, len(states) / METRIC_MEMORY), _some(known, 300)
        case_weight = CASE_WEIGHT
        if self.linear:
            # A line cannot bend where it is seldom tried, so it needs no memory of other states.
            # While the mean state drifts, that memory would turn each shift into a weaker gain.
            weight, case_weight = 1.0, 0.0
            # The actions share one advantage, which dilutes each one's gradient by this factor.
            rate *= len(sigma) ** 0.5
        own = self.network, self.fisher, self.brake, case_weight, float(self.focus)
        self.fisher, change = yield Call(_step, (*own, weight, states, scores, known, sigma, rate))
        self.add(change)
        return change

    def shrink_at(self, states: Tensor, known: Tensor) -> None:
        """Shrink the change at `states` [n, observation], as far as that costs little elsewhere."""
        if self.fisher is None:
            return
        there = WITHDRAWAL * _second_moments(self.network.features(states))
        readout = self.network.readout.double()
        metric = _metric(self.network, self.fisher, self.brake, CASE_WEIGHT, _some(known, 300))
        self.add(-torch.linalg.solve(metric + there, there @ readout).float())

    def add(self, change: Tensor) -> None:
        self.network = replace(self.network, readout=self.network.readout + change)

    def slope_of(self, change: Tensor) -> Tensor:
        """[observation, action]: the straight line nearest to a readout, over the recent steps."""
        assert self.fisher is not None
        linear = 1 + self.network.scale.shape[1]
        moments = self.fisher[:linear, :linear] + 1e-6 * torch.eye(linear)
        through_units = torch.linalg.solve(moments, self.fisher[:linear, linear:]).float()
        return (change[:linear] + through_units @ change[linear:])[1:] * self.network.scale.T


def _step(
    network: Network,
    fisher: Tensor,
    brake: float,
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
    fisher = fisher + weight * (_second_moments(_some(features, 1000)) - fisher)
    gradient = (scores.T @ features).T.double() / len(states)
    direction = torch.linalg.solve(_metric(network, fisher, brake, case_weight, known), gradient)
    length = (direction * gradient).sum().clamp(min=1e-30).sqrt()
    squares = (direction * gradient).sum(0).clamp(min=1e-30)  # [action]
    shares = (squares / squares.max()) ** focus
    direction = direction * shares * (squares.sum() / (squares * shares**2).sum()).sqrt()
    return fisher, (direction * (LONGEST_STEP / length).clamp(max=rate)).float() * sigma


def _metric(
    network: Network, fisher: Tensor, brake: float, case_weight: float, known: Tensor
) -> Tensor:
    """[features, features]: what a change of the readout costs."""
    # Centred, or a shift of the action would be cheaper when done as a slope that spares the
    # older cases, and such a slope is positive feedback.
    everywhere = network.features(known)
    metric = fisher + case_weight * _second_moments(everywhere - everywhere.mean(0))
    metric += (brake - 1) * (fisher - fisher[:, :1] * fisher[:1])
    metric.diagonal()[1 : 1 + known.shape[1]] += LINEAR_DAMPING
    metric.diagonal()[1 + known.shape[1] :] += UNIT_DAMPING
    return metric

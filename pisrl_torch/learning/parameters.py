"""Sigma, theta and eta: as the user or the domain set them, or from the teacher's episodes."""

import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.errors import PisrlError
from pisrl_torch.learning.base import Setup
from pisrl_torch.learning.equations import case_limit, mean_step_distance
from pisrl_torch.plants.base import Spec

MAX_DAMPING = 4.0
FAR_WIDER = 100  # bounds this many times the teacher's range say nothing about an action's size
MARGIN = 4.5  # on either side of the teacher's actions, in units of their extent
NORMALISED_SPAN = 2.0
WIDEST_UNUSED_SPAN = 1000.0
MAX_UNEXPLAINED = 0.02  # of the variance of a linear teacher's action


def action_bounds(spec: Spec) -> tuple[Tensor, Tensor]:
    return torch.tensor(spec.action_low).float(), torch.tensor(spec.action_high).float()


def working_range(setup: Setup) -> tuple[Tensor, Tensor]:
    """[action] each: a finite range to size noise and corrections from. Only the bounds clip.

    It is the bounds, unless they are far wider than what the teacher does. Bounds such as [-1, 1]
    were chosen with care and always hold. An action that the teacher leaves at 0 has no size of
    its own, so it gets [-1, 1] in place of huge bounds.
    """
    low, high = (bound.double() for bound in action_bounds(setup.spec))
    least, most = teacher_actions(setup).double().aminmax(dim=0)
    size = torch.maximum(least.abs(), most.abs())
    reach = torch.maximum(most - least, size)
    used = reach > 1e-9
    widest = torch.where(used, (FAR_WIDER * reach).clamp(min=NORMALISED_SPAN), WIDEST_UNUSED_SPAN)
    margin = torch.where(used, MARGIN * torch.maximum(most - least, 0.1 * size), 1.0)
    margin = torch.where(high - low > widest, margin, torch.inf)
    return torch.maximum(low, least - margin).float(), torch.minimum(high, most + margin).float()


def teacher_states(setup: Setup) -> Tensor:
    """[steps of all episodes, observation]"""
    return torch.cat([episode.states for episode in setup.teacher_episodes])


def teacher_actions(setup: Setup) -> Tensor:
    """[steps of all episodes, action]"""
    return torch.cat([episode.actions for episode in setup.teacher_episodes])


def inverse_std(states: Tensor) -> Tensor:
    """[observation]: 1 / standard deviation, and 1 for a dimension that never varies."""
    std = states.std(dim=0, correction=0)
    varies = std > 1e-6 * states.abs().amax(dim=0).clamp(min=1e-6)
    return torch.where(varies, 1 / std, 1.0)


def padded_scale(episodes: list[Episode]) -> Tensor:
    """[observation]: like `inverse_std`, but with a larger std on axes that the teacher holds.

    A small std may show only that the teacher left an axis alone, the more so if all episodes
    repeat the same values there. Its size is then a guide to how far it may move.
    """
    states = torch.cat([episode.states for episode in episodes])
    std, shortest = 1 / inverse_std(states), min(map(len, episodes))
    across = torch.stack([e.states[:shortest] for e in episodes]).std(0, correction=0).mean(0)
    margin = torch.where(across < 0.3 * std, 200, 4)
    return 1 / (0.1 * states.mean(0).abs()).clamp(std, margin * std)


def auto_sigma(setup: Setup) -> Tensor:
    """[action]: a share of how much the teacher's actions vary, within shares of their range."""
    low, high = working_range(setup)
    std = teacher_actions(setup).std(dim=0, correction=0)
    return torch.clamp(0.3 * std, 0.001 * (high - low), 0.05 * (high - low))


def choose_sigma(setup: Setup) -> Tensor:
    """[action]"""
    sigma = setup.defaults.sigma if setup.config.sigma is None else setup.config.sigma
    if sigma == "auto":
        return auto_sigma(setup)
    return torch.full((setup.spec.action_size,), float(sigma))


def choose_scale(setup: Setup) -> Tensor:
    """[observation]. States are scaled, unless the domain suggests a theta in its own units."""
    if setup.defaults.theta == "auto":
        return inverse_std(teacher_states(setup))
    return torch.ones(setup.spec.observation_size)


def step_distance(setup: Setup, scale: Tensor) -> float:
    """Equation 5 on the teacher's episodes."""
    distance = mean_step_distance([e.observations * scale for e in setup.teacher_episodes])
    if distance == 0:
        raise PisrlError(
            "The observation never changed under the teacher, so theta cannot be estimated. "
            "Check the environment, or give theta a number."
        )
    return distance


def choose_theta(setup: Setup, scale: Tensor) -> float:
    theta = setup.defaults.theta if setup.config.theta is None else setup.config.theta
    return step_distance(setup, scale) if theta == "auto" else float(theta)


def choose_eta(setup: Setup, scale: Tensor, theta: float) -> int:
    eta = setup.defaults.eta if setup.config.eta is None else setup.config.eta
    if eta == "auto":
        return case_limit([e.states * scale for e in setup.teacher_episodes], theta)
    return int(eta)


def mean_length(setup: Setup) -> float:
    return sum(map(len, setup.teacher_episodes)) / len(setup.teacher_episodes)


def is_episodic(episodes: list[Episode]) -> bool:
    """Whether most episodes reach a terminal state, and not just the time limit."""
    return 2 * sum(e.terminal for e in episodes) > len(episodes)


def is_linear_regulation(setup: Setup) -> bool:
    """Whether the task is to hold a state, and the teacher's actions are linear in that state."""
    if is_episodic(setup.teacher_episodes):
        return False
    states, actions = teacher_states(setup).double(), teacher_actions(setup).double()
    states, actions = (states - states.mean(0)) * inverse_std(states), actions - actions.mean(0)
    unexplained = actions - states @ torch.linalg.lstsq(states, actions, driver="gelsd").solution
    return bool((unexplained.square().sum(0) < MAX_UNEXPLAINED * actions.square().sum(0)).all())


def choose_gamma(setup: Setup, gamma: float | str) -> float:
    """The discount. Its horizon is 2 episodes in an episodic task, and 0.4 otherwise."""
    if gamma != "auto":
        return float(gamma)
    lengths = 2 if is_episodic(setup.teacher_episodes) else 0.4
    return 1 - 1 / min(max(mean_length(setup) * lengths, 5), 300)


def choose_trace(setup: Setup, trace: float | str) -> float:
    """TD lambda. It is lower in short episodic tasks, where terminal states anchor the critic."""
    if trace != "auto":
        return float(trace)
    ends = is_episodic(setup.teacher_episodes)
    return 1 - 1 / (min(max(mean_length(setup) / 12, 4), 20) if ends else 20)


def choose_units(setup: Setup, units: int | str) -> int:
    """Each unit has a weight to learn for every action, so a single action gets more units."""
    if units != "auto":
        return int(units)
    return 64 if setup.spec.action_size == 1 else 32


def choose_feedback_damping(setup: Setup) -> float:
    """How many times more slowly the feedback gains are learned than the constant term.

    Far from the set-point, the offset dominates the gradient of the gains, and gains that are
    learned at the full rate become unstable.
    """
    ends = is_episodic(setup.teacher_episodes)
    return min(max(mean_length(setup) / 50, 1.0), MAX_DAMPING) if ends else MAX_DAMPING

"""The price of travel, which is the sum of the actions' absolute changes."""

import numpy as np

from pisrl_torch.core.arrays import Array

GAIN_SHARE = 0.1  # what the travel costs of the gain, for each teacher's travel that was added
ADDED_RANGE = (0.3, 5.0)  # bounds on that number
MIN_GAIN = 0.02  # reward stds; it stands in until there is a gain


def mean_travel(sequences: list[Array], unit: Array) -> float:
    """A step, in `unit` [action], of sequences of actions [steps, action]. It is never 0."""
    total = sum(np.abs(np.diff(actions, axis=0) / unit).sum() for actions in sequences)
    return float(total) / sum(map(len, sequences)) + 1e-3


def automatic_price(travel: float, teacher_travel: float, gain: float, reward_std: float) -> float:
    """The reward that a unit of travel costs. All arguments are for one step."""
    share = GAIN_SHARE * np.clip(travel / teacher_travel - 1, *ADDED_RANGE)
    gain = np.clip(gain, MIN_GAIN * reward_std, reward_std)
    return float(share * gain / max(travel, teacher_travel))

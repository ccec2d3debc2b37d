"""Observed values that would defeat learning, as the teacher's first episodes show them."""

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.core.episode import Episode
from pisrl_torch.plants.base import Spec

LARGE = 1e6  # from here on, float32 values lie 0.06 or more apart
FEW_LEVELS = 16
BEYOND_CHANCE = 8  # episodes that hardly ever fall into rising order by luck


def inspect_episodes(episodes: list[Episode], spec: Spec) -> list[str]:
    """What to tell the user. `episodes` are one run's, in the order in which they were played."""
    notes = []
    tracks = [episode.observations.numpy() for episode in episodes]
    for position in range(spec.observation_size if episodes else 0):
        values = [track[:, position].astype(np.float64) for track in tracks]
        everything = np.concatenate(values)
        size = np.abs(everything).max()
        grain = float(np.spacing(np.float32(size)))
        name = value_name(spec, position)
        if _is_clock(values, grain) or _is_clock([-track for track in values], grain):
            notes.append(
                f"{name} runs on from one episode to the next, like a clock or a counter. Every "
                "later state is then unknown, so what is learned never acts. Leave it out of the "
                "observation, or count it from the start of the episode."
            )
        elif size >= LARGE and np.ptp(everything) <= FEW_LEVELS * grain:
            notes.append(
                f"{name} is so large that float32, in which learners see it, wipes out changes "
                f"below {grain:.2g}. If it does vary, subtract its usual value in the environment; "
                "if it is a clock, leave it out."
            )
    return notes


def value_name(spec: Spec, position: int) -> str:
    name = f" ({spec.observation_names[position]})" if spec.observation_names else ""
    return f"Observed value {position}{name}"


def _is_clock(values: list[NDArray[np.float64]], grain: float) -> bool:
    """Whether a value rises through all episodes in a way that chance does not explain."""
    everything = np.concatenate(values)
    if len(values) < 2 or everything[-1] == everything[0] or (np.diff(everything) < 0).any():
        return False
    starts = np.array([track[0] for track in values])
    if len(np.unique(starts)) >= BEYOND_CHANCE:
        return True
    if not any(map(np.ptp, values)):  # it may count episodes
        gaps = np.diff(starts)
        return len(gaps) > 1 and bool(gaps.min() > 0 and np.ptp(gaps) <= grain)
    rate = sum(map(np.ptp, values)) / sum(len(track) - 1 for track in values)
    return all(
        np.ptp(track - rate * np.arange(len(track))) <= 0.01 * rate * len(track) + 2 * grain
        for track in values
    ) and bool(starts[-1] > starts[0])

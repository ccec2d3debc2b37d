"""How far to look ahead, from how quickly things change under the teacher."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay import settings


@saved_as("timing", "horizon look hold")
class Timing(NamedTuple):
    """All in steps."""

    horizon: float  # 1 / (1 - gamma)
    look: int  # real rewards that go into a critic's target
    hold: float  # how long a draw of noise lasts

    @property
    def gamma(self) -> float:
        return 1 - 1 / self.horizon


def choose_timing(episodes: list[Episode], limit: int, options: PlusOptions) -> Timing:
    """`limit` is the time limit of an episode."""
    length = float(np.mean([len(episode) for episode in episodes]))
    if 2 * sum(reached_an_end(e, limit) and not e.failed for e in episodes) > len(episodes):
        horizon = length  # what counts may come only at the end
    else:
        memory = _memory([episode.rewards.numpy()[:-1] for episode in episodes])
        horizon = min(settings.REWARD_MEMORIES * memory, length / 2)
    horizon = float(np.clip(horizon, *settings.HORIZONS))
    hold = max(horizon / settings.LOOKS, 2.0)
    look = round(hold)
    if options.gamma != "auto":
        horizon = 1 / max(1 - options.gamma, 1 / (10 * limit))
    if options.trace != "auto":
        look = round(1 / max(1 - options.trace, 1 / limit))
    return Timing(horizon, look, hold)


def reached_an_end(episode: Episode, limit: int) -> bool:
    """An end at the time limit is unforeseeable for a learner that sees no clock."""
    return episode.failed or (episode.terminal and len(episode) < limit)


def _memory(series: list[Array]) -> int:
    """For how many steps the values of each of `series` stay alike."""
    lags = 2 * settings.HORIZONS[1]
    products = np.zeros(lags)
    for values in filter(len, series):
        spectrum = np.fft.rfft(values - values.mean(), len(values) + lags)
        products += np.fft.irfft(np.abs(spectrum) ** 2, len(values) + lags)[:lags]
    if products[0] < 1e-20:
        return lags  # nothing but an end or a failure is ever felt
    return int(np.cumprod(products > settings.ALIKE * products[0]).sum())

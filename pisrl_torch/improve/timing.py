"""The discount and the noise's correlation time, from the teacher's episodes."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import NoiseSettings

CORRELATED = 0.2  # the autocorrelation at which the correlation time ends


@saved_as("timing", "horizon look=n_steps hold")
class Timing(NamedTuple):
    """All in steps."""

    horizon: float  # 1 / (1 - gamma)
    n_steps: int  # of a critic's n-step return
    hold: float  # the correlation time of the noise

    @property
    def gamma(self) -> float:
        return 1 - 1 / self.horizon


def choose_timing(
    episodes: list[Episode], time_limit: int, options: PlusOptions, settings: NoiseSettings
) -> Timing:
    length = float(np.mean([len(episode) for episode in episodes]))
    if 2 * sum(terminated(e, time_limit) and not e.failed for e in episodes) > len(episodes):
        horizon = length  # the reward that counts may come only at the goal
    else:
        rewards = [episode.rewards.numpy()[:-1] for episode in episodes]
        horizon = min(2 * _correlation_time(rewards, 2 * settings.horizon_range[1]), length / 2)
    horizon = float(np.clip(horizon, *settings.horizon_range))
    hold = max(horizon / settings.holds_per_horizon, 2.0)
    n_steps = round(hold)
    if options.gamma != "auto":
        horizon = 1 / max(1 - options.gamma, 1 / (10 * time_limit))
    if options.trace != "auto":
        n_steps = round(1 / max(1 - options.trace, 1 / time_limit))
    return Timing(horizon, n_steps, hold)


def terminated(episode: Episode, time_limit: int) -> bool:
    """An end at the time limit counts as a truncation, as the learner sees no clock."""
    return episode.failed or (episode.terminal and len(episode) < time_limit)


def _correlation_time(series: list[Array], lags: int) -> int:
    covariance = np.zeros(lags)
    for values in filter(len, series):
        spectrum = np.fft.rfft(values - values.mean(), len(values) + lags)
        covariance += np.fft.irfft(np.abs(spectrum) ** 2, len(values) + lags)[:lags]
    if covariance[0] < 1e-20:
        return lags  # the reward is constant until the end
    return int(np.cumprod(covariance > CORRELATED * covariance[0]).sum())

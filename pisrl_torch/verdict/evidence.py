"""The statistics behind a verdict. docs/verdict.md explains them."""

import math
from collections.abc import Sequence

from scipy.special import bdtr, betaincinv, stdtr, stdtrit

MIN_PAIRS = 3
# Two-sided significance levels: the chances that an interval misses the true gain, 5% in all.
EARLY_MISS = 0.01  # at any look before the last, however many there are
LAST_MISS = 0.04  # at the last look, whose place is fixed beforehand
# A gain never ends a trial early, so the looks of a trial that is extended share EARLY_MISS.
EXTENSION_SHARE = 0.7  # each takes this much of what is left
FALSE_CLAIMS = (EARLY_MISS + LAST_MISS) / 2
# 1 / variance of the mixture over gain / spread. Only losses of several spreads end a trial early.
MIXTURE_PRECISION = 0.1
BOUND_MISS = 0.05  # the chance that a failure rate is above its bound


def last_miss(extensions: int) -> float:
    """The chance that the interval misses, at the end of a trial that was extended so often."""
    left = EARLY_MISS * (1 - EXTENSION_SHARE) ** (extensions - 1)
    return EXTENSION_SHARE * left if extensions else LAST_MISS


def standard_errors(pairs: int, last: bool, extensions: int = 0) -> float:
    """The interval's half-width, in standard errors of the mean difference. It may be infinite."""
    if pairs < MIN_PAIRS:
        return math.inf
    if last:
        return float(stdtrit(pairs - 1, 1 - last_miss(extensions) / 2))
    # Wang and Ramdas's Gaussian mixture (arXiv:2310.03722), solved for t. The martingale is
    # sqrt(weight) (1 - (1 - weight) share)^(-n / 2), where share = t^2 / (n - 1 + t^2).
    weight = MIXTURE_PRECISION / (pairs + MIXTURE_PRECISION)
    share = (1 - (EARLY_MISS**2 * weight) ** (1 / pairs)) / (1 - weight)
    return math.sqrt((pairs - 1) * share / (1 - share)) if share < 1 else math.inf


def chance_of_gain(errors: float, pairs: int, last: bool, extensions: int = 0) -> float:
    """The p-value of a mean that is so many standard `errors` above zero.

    It allows for the other looks, so it is FALSE_CLAIMS just where the interval reaches zero.
    """
    if pairs < MIN_PAIRS or errors <= 0:
        return 1.0
    if last:
        return min(
            float(stdtr(pairs - 1, -errors)) * FALSE_CLAIMS / (last_miss(extensions) / 2), 1.0
        )
    weight = MIXTURE_PRECISION / (pairs + MIXTURE_PRECISION)
    share = 1 / (1 + (pairs - 1) / errors**2)
    inverse = (1 - (1 - weight) * share) ** (pairs / 2) / math.sqrt(weight)
    return min(inverse * FALSE_CLAIMS / EARLY_MISS, 1.0)


def hochberg(chances: Sequence[float], level: float) -> list[int]:
    """The positions of the p-values that Hochberg's (1988) procedure accepts at `level`."""
    ranked = sorted(range(len(chances)), key=chances.__getitem__, reverse=True)
    for weaker, claim in enumerate(ranked):
        if chances[claim] <= level / (weaker + 1):
            return ranked[weaker:]
    return []


def failure_bound(failures: int, episodes: int, miss: float = BOUND_MISS) -> float:
    """Clopper and Pearson's upper bound on a failure rate."""
    if failures >= episodes:
        return 1.0
    return float(betaincinv(failures + 1, episodes - failures, 1 - miss))


def chance_of_so_few(failures: int, episodes: int, rate: float) -> float:
    """The binomial chance of at most so many `failures`."""
    return float(bdtr(failures, episodes, rate)) if episodes else 1.0


def episodes_to_show(rate: float, miss: float = BOUND_MISS, expected: float = 0.0) -> int:
    """How many episodes bound a failure rate below `rate`, if an `expected` share of them fail."""
    episodes = 1 if rate == 1 else math.floor(math.log(miss) / math.log1p(-rate)) + 1
    while expected and failure_bound(round(expected * episodes), episodes, miss) >= rate:
        episodes += 1 + episodes // 20
    return episodes


def chance_of_failures(failures: int, episodes: int, others: int, other_episodes: int) -> float:
    """Fisher's exact test: the chance of `failures` or more, if both sides fail equally often."""
    total = failures + others
    ways = (
        math.comb(episodes, own) * math.comb(other_episodes, total - own)
        for own in range(failures, total + 1)
    )
    return sum(ways) / math.comb(episodes + other_episodes, total)

"""The statistics behind a verdict. docs/verdict.md explains them."""

import math

from scipy.special import betaincinv, stdtrit

LEAST_PAIRS = 3
# The chances that an interval misses the true gain, half at each end. Together they make 5%.
EARLY_MISS = 0.01  # at any look before the last, however many there are
LAST_MISS = 0.04  # at the last look, whose place is fixed beforehand
FALSE_CLAIMS = (EARLY_MISS + LAST_MISS) / 2
# 1 / variance of the mixture over gain / spread. Only gains of several spreads end a trial early.
MIXTURE_PRECISION = 0.1


def standard_errors(pairs: int, last: bool) -> float:
    """How far the interval reaches to either side of the mean difference. It may be infinite."""
    if pairs < LEAST_PAIRS:
        return math.inf
    if last:
        return float(stdtrit(pairs - 1, 1 - LAST_MISS / 2))
    # Wang and Ramdas's Gaussian mixture (arXiv:2310.03722), solved for t. The martingale is
    # sqrt(weight) (1 - (1 - weight) share)^(-n / 2), where share = t^2 / (n - 1 + t^2).
    weight = MIXTURE_PRECISION / (pairs + MIXTURE_PRECISION)
    share = (1 - (EARLY_MISS**2 * weight) ** (1 / pairs)) / (1 - weight)
    return math.sqrt((pairs - 1) * share / (1 - share)) if share < 1 else math.inf


def failure_bound(failures: int, episodes: int) -> float:
    """Clopper and Pearson's upper 95% bound on a failure rate."""
    if failures >= episodes:
        return 1.0
    return float(betaincinv(failures + 1, episodes - failures, 0.95))


def chance_of_failures(failures: int, episodes: int, others: int, other_episodes: int) -> float:
    """Fisher's exact test: the chance of `failures` or more, if both sides fail equally often."""
    total = failures + others
    ways = sum(
        math.comb(episodes, own) * math.comb(other_episodes, total - own)
        for own in range(failures, min(total, episodes) + 1)
    )
    return ways / math.comb(episodes + other_episodes, total)

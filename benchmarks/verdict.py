"""How often the verdict is wrong: python -m benchmarks.verdict [pairs drawn for each cell]

Each episode's return and failure are drawn directly and given to the real trial, in the order in
which a run plays them. The policy is always on offer, which is the worst case for false claims.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pisrl_torch.storage.summary import Verdict
from pisrl_torch.verdict.deployment import choose_run
from pisrl_torch.verdict.judgement import judge
from pisrl_torch.verdict.teacher_stats import TeacherStats
from pisrl_torch.verdict.trial import PairedTrial, TrialScore

Noise = Callable[[np.random.Generator], float]

PAIRS = 18_000  # drawn for each cell, so that short trials get more runs
WATCHED = {4: 2, 9: 5, 90: 25}  # the teacher's first episodes in a budget that has so many pairs
JOB_RUNS = (4, 15)
EXTENSIONS = 3
RARE = 0.05
STEPS, LEVEL = 10, -10.0  # of an episode; an ideal one would return 0


def normal(rng: np.random.Generator) -> float:
    return rng.normal()


def skewed(rng: np.random.Generator) -> float:
    return -rng.lognormal() / np.sqrt(np.e * (np.e - 1))


def rare_loss(rng: np.random.Generator) -> float:
    return rng.normal() - 20.0 * (rng.random() < RARE)


@dataclass(frozen=True)
class Lottery:
    """`normal` and `skewed` have a spread of 1, and pairing cancels none of it."""

    noise: Noise = normal
    gain: float = 0.0
    share: float = 0.0  # of an episode's cost, that the policy saves
    sizes: float = 0.0  # the spread of the logarithm of a factor on both returns of a pair
    rise: float = 0.0  # an episode
    wander: float = 0.0  # the spread of a random walk's step, an episode
    failure_rates: tuple[float, float] = (0.0, 0.0)  # the teacher's and the policy's
    stake: float = 0.0  # the policy wins this mostly, and rarely loses it all again
    # On a plant that never resets: what the policy, left running, comes to cost each episode, and
    # the share of the way to that which one episode goes.
    wear: float | None = None
    pace: float = 1.0


class Plant:
    def __init__(self, lottery: Lottery, rng: np.random.Generator) -> None:
        self.lottery, self.rng = lottery, rng
        self.level, self.worn, self.after_policy = LEVEL, 0.0, False

    def draw_size(self) -> float:
        return float(np.exp(self.lottery.sizes * self.rng.normal()))

    def play(self, by_policy: bool, size: float) -> TrialScore:
        it, rng = self.lottery, self.rng
        self.level += it.rise + it.wander * rng.normal()
        total = size * (self.level + it.noise(rng)) - self.worn
        if by_policy:
            total += it.gain - it.share * total + it.stake * (1 - (rng.random() < RARE) / RARE)
        failed = rng.random() < it.failure_rates[by_policy]
        score = TrialScore(total, STEPS, failed, max(total / STEPS, 0.0), self.after_policy)
        if it.wear is not None:
            self.worn += it.pace * (it.wear * by_policy - self.worn)
            self.after_policy = by_policy
        return score


def verdict(lottery: Lottery, pairs: int, rng: np.random.Generator, extensions: int = 0) -> Verdict:
    """While it is promising, the trial gets up to `extensions` times as many `pairs` again."""
    plant = Plant(lottery, rng)
    first = [plant.play(False, plant.draw_size()) for _ in range(WATCHED[pairs])]
    lived = tuple(it.total_reward for it in first if not it.failed)
    counts = len(first), STEPS * len(first), len(first) - len(lived)
    trial = PairedTrial(TeacherStats(*counts, min(lived, default=None), False, lived), pairs, 1)
    trial.acted_steps = 1
    plant.worn, plant.after_policy = lottery.wear or 0.0, lottery.wear is not None  # by learning
    teacher_opens = False
    while not trial.ended:
        teacher_opens = not teacher_opens if trial.pairs % 2 else rng.random() < 0.5
        size = plant.draw_size()
        for by_teacher in (teacher_opens, not teacher_opens):
            trial.add_score(plant.play(not by_teacher, size), by_teacher)
        trial.look(room=True, to_the_end=False, despite_failures=False, budgeted=True)
        if trial.extensions < extensions and trial.is_promising:
            trial.extend(pairs, 0)
    return judge(trial, None, gave_up=False)


def verdicts(lottery: Lottery, pairs: int, runs: int, extensions: int = 0) -> list[Verdict]:
    rng = np.random.default_rng(0)
    return [verdict(lottery, pairs, rng, extensions) for _ in range(runs)]


def share_better(found: list[Verdict]) -> float:
    return float(np.mean([it.outcome == "better" for it in found]))


def share_deployed(found: list[Verdict], runs: int) -> float:
    """Of the jobs that those `found` make, with so many `runs` in each."""
    jobs = [found[first : first + runs] for first in range(0, len(found) - runs + 1, runs)]
    return float(np.mean([choose_run(job, None).run is not None for job in jobs]))


CLEAR = Lottery(gain=4.0)
CASES = {
    "no gain, steady": Lottery(),
    "no gain, skewed": Lottery(skewed),
    "no gain, rare losses": Lottery(rare_loss),
    "no gain, rising": Lottery(rise=0.3),
    "no gain, wandering": Lottery(wander=1.0),
    "no gain, episodes of many sizes": Lottery(sizes=0.7),
    "no gain, a rare loss of the policy's own": Lottery(stake=1.0),
    "gain of 1": Lottery(gain=1.0),
    "gain of 4": CLEAR,
    "half the cost, episodes of many sizes": Lottery(share=0.5, sizes=0.7),
    "gain of 4, fails in 5%, the teacher never": replace(CLEAR, failure_rates=(0.0, 0.05)),
    "gain of 4, fails in 30%, the teacher in 10%": replace(CLEAR, failure_rates=(0.1, 0.3)),
    "gain of 4, both fail in 10%": replace(CLEAR, failure_rates=(0.1, 0.1)),
    "never resets, no gain": Lottery(wear=0.0),
    "never resets, no gain, wandering": Lottery(wear=0.0, wander=1.0),
    "never resets, gain of 4": replace(CLEAR, wear=0.0),
    "never resets, gain of 4, the next episode pays 5": replace(CLEAR, wear=5.0),
    "never resets, gain of 4, slow wear of 5": replace(CLEAR, wear=5.0, pace=0.1),
}


def row(title: str, lottery: Lottery, drawn: int) -> str:
    found = {pairs: verdicts(lottery, pairs, drawn // pairs) for pairs in WATCHED}
    shares = [*map(share_better, found.values()), *(share_deployed(found[4], n) for n in JOB_RUNS)]
    shares.append(share_better(verdicts(lottery, 4, drawn // 4, EXTENSIONS)))
    return f"| {title} | {' | '.join(f'{share:.1%}' for share in shares)} |"


def main(drawn: int) -> None:
    titles = [f"better, {pairs} pairs" for pairs in WATCHED]
    titles += [f"deploy, {count} runs" for count in JOB_RUNS]
    titles.append("better, 4 pairs and extended")
    print(f"| returns | {' | '.join(titles)} |\n|{' --- |' * (1 + len(titles))}")
    for title, lottery in CASES.items():
        print(row(title, lottery, drawn), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else PAIRS)

"""Model selection: which of a run's policies goes to the trial.

Learning can lose what it has gained. So the exploring episodes are split into blocks, and each
update keeps the policy of its best block. Those that scored above the latest episodes are compared
with the latest policy when learning ends, without noise and on common seeds.
"""

from typing import NamedTuple

import numpy as np

from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import SelectionSettings
from pisrl_torch.policy.network import DeepNetwork

Returns = list[float | None]  # None stands for a failure


@saved_as("selection_candidate", "update network returns")
class Candidate(NamedTuple):
    update: str  # the one that made it
    network: DeepNetwork | None  # None is no correction
    returns: Returns


def _rank(returns: Returns) -> tuple[float, float]:
    """Fewer failures come first, and then a higher mean return."""
    safe = [it for it in returns if it is not None]
    return len(safe) / len(returns), float(np.mean(safe or [-np.inf]))


@saved_as("selection", "settings played best block recent compared")
class Selection:
    def __init__(self, settings: SelectionSettings) -> None:
        self.settings = settings
        self.played = 0  # episodes
        self.best: dict[str, Candidate] = {}  # by update
        self.block: Candidate | None = None  # the policy with which the current block began
        self.recent: Returns = []  # as many as a block has
        self.compared: list[Candidate] = []  # in the comparison, if it has begun

    def note(self, latest: Candidate, left: int) -> None:
        """`latest` holds the policy that has just explored, and its return. `left` episodes
        follow before the trial."""
        self.played += 1
        size = max(round((self.played + left) / self.settings.blocks), self.settings.min_block)
        self.recent = [*self.recent, *latest.returns][-size:]
        if self.block is None or self.block.update != latest.update:
            self.block = latest._replace(returns=[])
        self.block.returns.extend(latest.returns)
        if len(self.block.returns) >= size:
            block, self.block = self.block, None
            best = self.best.get(block.update, block)
            if block.network is not None and _rank(block.returns) >= _rank(best.returns):
                self.best[block.update] = block

    def schedule(self, latest: Candidate, left: int) -> None:
        """Begin the comparison if it just fits into the episodes `left`, and drop it if the job
        has been extended."""
        fewest, most = self.settings.seeds
        room = self.settings.comparison_share * (self.played + left)
        contenders = [latest, *self._rivals()]
        seeds = min(int(room / len(contenders)), most)
        if self.compared:
            longest = min(room, most * (1 + len(self.best)))
            self.compared = self.compared if left <= 1.5 * longest else []
        elif len(contenders) > 1 and seeds >= fewest and left <= seeds * len(contenders):
            self.compared = [it._replace(returns=[]) for it in contenders]

    @property
    def turn(self) -> int:
        """The index in `compared` of the next to play. Index 0 takes a new seed."""
        return int(np.argmin([len(it.returns) for it in self.compared]))

    def score(self, outcome: float | None) -> None:
        """Take in an episode of the comparison. One that fails where another did not is out."""
        self.played += 1
        self.compared[self.turn].returns.append(outcome)
        if self.turn == 0:
            fewest = min(it.returns.count(None) for it in self.compared)
            self.compared = [it for it in self.compared if it.returns.count(None) == fewest]

    def choose(self, latest: Candidate) -> Candidate:
        """The comparison's winner. Without one, the latest policy unless it is clearly worse."""
        if seeds := min((len(it.returns) for it in self.compared), default=0):
            return max(self.compared, key=lambda it: _rank(it.returns[:seeds]))
        clearly_better = [it for it in self._rivals() if self._is_clearly_better(it.returns)]
        return max(clearly_better, key=lambda it: _rank(it.returns), default=latest)

    def _rivals(self) -> list[Candidate]:
        return [it for it in self.best.values() if _rank(it.returns) > _rank(self.recent)]

    def _is_clearly_better(self, returns: Returns) -> bool:
        own, recent = ([it for it in each if it is not None] for each in (returns, self.recent))
        if min(len(own), len(recent)) < 2:
            return False
        variance = sum(np.var(it, ddof=1) / len(it) for it in (own, recent))
        return bool(np.mean(own) - np.mean(recent) > self.settings.clear_loss * variance**0.5)

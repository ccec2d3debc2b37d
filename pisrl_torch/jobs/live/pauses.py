"""How long `end_episode` will take on this machine."""

from collections import defaultdict, deque
from statistics import median, median_low

REMEMBERED = 5  # pauses; their median leaves out one that compiled


class Pauses:
    """A pause is the usual one of its phase, plus the learner's nominal work at the pace here."""

    def __init__(self) -> None:
        self._plain: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=REMEMBERED))
        self._latest_plain: deque[float] = deque(maxlen=REMEMBERED)  # of any phase
        self._paces: deque[float] = deque(maxlen=REMEMBERED)

    def expected(self, phase: str, work: float) -> float:
        """`work` is from `Learner.work_ahead`."""
        return self._usual(phase) + work * median(self._paces or [1.0])

    def add(self, phase: str, work: float, seconds: float) -> None:
        if work > 0:
            self._paces.append(max(seconds - self._usual(phase), 0.0) / work)
        else:
            self._plain[phase].append(seconds)
            self._latest_plain.append(seconds)

    def _usual(self, phase: str) -> float:
        return median_low(self._plain[phase] or self._latest_plain or [0.0])

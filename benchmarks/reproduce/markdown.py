"""Tables for the results page."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from benchmarks.reproduce.findings import Finding
from benchmarks.reproduce.outcomes import NotRun, Results

NOT_RUN = "not run"
UNDECIDED = "undecided"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    if not (rows := list(rows)):
        return "Not run."
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


class Checklist:
    """Statements with their verdicts. One that fails, or was not run, keeps its row."""

    def __init__(self, results: Results, heading: str, yes: str, no: str) -> None:
        self._results, self._heading = results, heading
        self._words = {True: yes, False: f"**{no}**", None: UNDECIDED}
        self._rows: list[Sequence[str]] = []
        self.verdicts: Counter[str] = Counter()

    def add(self, statement: str, check: Callable[[], Finding]) -> None:
        self._results.take_sizes()
        try:
            ours, test, holds = check()
            row = (statement, ours, self._results.take_sizes(), test, self._words[holds])
        except NotRun:
            row = (statement, "", "", "", NOT_RUN)
        self._rows.append(row)
        self.verdicts[row[-1].strip("*")] += 1

    def take_table(self) -> str:
        """The rows added since the last call."""
        rows, self._rows = self._rows, []
        return table((self._heading, "ours", "runs x episodes", "test", "verdict"), rows)

    def tally(self) -> str:
        return ", ".join(f"{count} {verdict}" for verdict, count in self.verdicts.most_common())

"""What is written for every episode: its row in episodes.csv and its points in TensorBoard."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from pisrl_torch.core.disk import writing
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.training.curves import MEAN, TEACHER, Curves, Point
from pisrl_torch.jobs.training.totals import Tally
from pisrl_torch.storage import boards, events
from pisrl_torch.storage.episode_table import HEADER, Row
from pisrl_torch.storage.journal import EMPTY, Journal, Mark, still_holds
from pisrl_torch.storage.run_folder import EPISODES, TENSORBOARD, RunFolder


class Round(NamedTuple):
    rows: Sequence[Row]  # in stages
    step: int
    failures: list[int]  # of each run so far
    seconds: float


class EpisodeLog:
    def __init__(
        self, folder: RunFolder, runs: int, marks: Sequence[Mark] | None, curves: Curves
    ) -> None:
        """Continues from `marks`, or else starts empty."""
        table, root = folder.path / EPISODES, folder.path / TENSORBOARD
        if marks is None:
            marks = [EMPTY]
            with writing(root):
                for stale in root.glob(f"*/{events.FILE_NAME}"):
                    stale.unlink()
        elif not still_holds(table, marks[0]):
            raise PisrlError(
                f"{table} is missing or was changed, so the job cannot go on from its checkpoint. "
                "Put back the file that pisrl_torch wrote."
            )
        self._table = Journal(table, HEADER.encode(), marks[0])
        names = [*(f"run_{run}" for run in range(runs)), "mean", "teacher"]
        if legend := boards.legend_name(folder.path):
            names.append(legend)
        self._boards = []
        for place, name in enumerate(names, 1):
            # The CSV is the record. A curve that was deleted or damaged just starts again.
            path, mark = root / name / events.FILE_NAME, marks[place] if marks[place:] else EMPTY
            kept = mark if still_holds(path, mark) else EMPTY
            self._boards.append(Journal(path, events.opening_record(), kept))
        self._boards_of = {run: [board] for run, board in enumerate(self._boards[:runs])}
        mean, teacher, *named_mean = self._boards[runs:]
        self._boards_of |= {MEAN: [mean, *named_mean], TEACHER: [teacher]}
        self.curves = curves
        self._scalars = cache(events.Scalars)
        self._waiting: list[Round] = []

    def add_round(
        self, rows: Sequence[Row], staged: Sequence[Row], tally: Tally, seconds: float
    ) -> None:
        """`tally` has counted `rows`, which took `seconds`. `staged` are from `in_stages`."""
        self._table.append("".join([row.line() for row in rows]).encode())
        # Encoding many rounds at once is faster than doing so between episodes.
        self._waiting.append(Round(staged, tally.rounds - 1, tally.failures.copy(), seconds))

    def flush_table(self, durably: bool = False) -> None:
        rounds, self._waiting = self._waiting, []
        for played in rounds:
            self._plot(self.curves.add_round(*played))
        self._table.flush(durably)

    def flush_boards(self) -> None:
        """Write the curves, up to the last `flush_table`."""
        for board in self._boards:
            board.flush()

    def marks(self) -> list[Mark]:
        """Flush everything to disk, and return where the files end."""
        self.flush_table(durably=True)
        self.flush_boards()
        return [journal.mark for journal in (self._table, *self._boards)]

    def finish(self) -> None:
        """Write the means that were still waiting for a run."""
        self._plot(self.curves.complete_means(unfinished=()))
        self.flush_boards()

    def _plot(self, points: Iterable[Point]) -> None:
        for board, tags, step, values in points:
            record = self._scalars(tags).record(values, step)
            for journal in self._boards_of[board]:
                journal.append(record)

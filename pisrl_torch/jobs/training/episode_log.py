"""What is written for every episode: its row in episodes.csv and its points in TensorBoard."""

from collections.abc import Sequence
from typing import NamedTuple

from pisrl_torch.core.disk import writing
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.storage import events
from pisrl_torch.jobs.storage.episode_table import HEADER, Row
from pisrl_torch.jobs.storage.journal import EMPTY, Journal, Mark, still_holds
from pisrl_torch.jobs.storage.run_folder import EPISODES, TENSORBOARD, RunFolder
from pisrl_torch.jobs.training.totals import Tally

TAGS = (
    "episode/return",
    "episode/cumulative_failures",
    "episode/teacher_share",
    "episode/cases",
    "episode/updates",
    "speed/steps_per_second",
)


class Round(NamedTuple):
    rows: Sequence[Row]
    step: int
    failures: list[int]  # of each run so far
    seconds: float


class EpisodeLog:
    def __init__(self, folder: RunFolder, runs: int, marks: Sequence[Mark] | None) -> None:
        """Goes on from `marks`, or else starts empty."""
        table, boards = folder.path / EPISODES, folder.path / TENSORBOARD
        if marks is None:
            marks = [EMPTY] * (runs + 2)
            with writing(boards):
                for stale in boards.glob(f"*/{events.FILE_NAME}"):
                    stale.unlink()
        elif not still_holds(table, marks[0]):
            raise PisrlError(
                f"{table} is missing or was changed, so the job cannot go on from its checkpoint. "
                "Put back the file that pisrl_torch wrote."
            )
        self._table = Journal(table, HEADER.encode(), marks[0])
        self._boards = []
        names = [*(f"run_{run}" for run in range(runs)), "mean"]
        for name, mark in zip(names, marks[1:], strict=True):
            # The CSV is the record. A curve that was deleted or damaged just starts again.
            path = boards / name / events.FILE_NAME
            kept = mark if still_holds(path, mark) else EMPTY
            self._boards.append(Journal(path, events.opening_record(), kept))
        self._scalars = events.Scalars(TAGS)
        self._waiting: list[Round] = []

    def add_round(self, rows: Sequence[Row], tally: Tally, seconds: float) -> None:
        """`tally` has counted `rows`, which took `seconds` to play and learn from."""
        # Spelling many rounds out at once costs less than doing so between episodes.
        self._waiting.append(Round(rows, tally.rounds - 1, tally.failures.copy(), seconds))

    def flush_table(self, durably: bool = False) -> None:
        rounds, self._waiting = self._waiting, []
        self._table.append("".join([row.line() for it in rounds for row in it.rows]).encode())
        for played in rounds:
            self._plot(*played)
        self._table.flush(durably)

    def flush_boards(self) -> None:
        """As far as the table has been flushed."""
        for board in self._boards:
            board.flush()

    def marks(self) -> list[Mark]:
        """Puts all on disk, and tells where the files then end."""
        self.flush_table(durably=True)
        self.flush_boards()
        return [journal.mark for journal in (self._table, *self._boards)]

    def _plot(self, rows: Sequence[Row], step: int, failures: list[int], seconds: float) -> None:
        points = []
        for row in rows:
            share, speed = row.teacher_steps / row.steps, row.steps / seconds
            point = row.total_reward, failures[row.run], share, row.cases, row.updates, speed
            self._boards[row.run].append(self._scalars.record(point, step))
            points.append(point)
        means = [sum(column) / len(rows) for column in zip(*points, strict=True)]
        means[1] = sum(failures) / len(failures)  # runs that are over still count
        means[-1] *= len(rows)  # the speed of the whole job
        self._boards[-1].append(self._scalars.record(means, step))

"""episodes.csv: a row for every episode played."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.core.disk import reading
from pisrl_torch.errors import PisrlError

PHASES = ("teacher", "clone", "value", "improve", "evaluate")
HEADER = "run,phase,episode,return,steps,failed,teacher_steps,cases,updates\n"

Counts = NDArray[np.int64]


class Row(NamedTuple):
    """The record of one episode."""

    run: int
    phase: str
    episode: int  # from 0 within its phase
    total_reward: float
    steps: int
    failed: bool
    teacher_steps: int
    cases: int
    updates: int

    def line(self) -> str:
        return "%d,%s,%d,%r,%d,%d,%d,%d,%d\n" % self  # noqa: UP031


@dataclass(frozen=True)
class EpisodeTable:
    """The columns of `Row`, each [rows], in the order of play."""

    run: Counts
    phase: NDArray[np.str_]
    episode: Counts
    total_reward: NDArray[np.float64]
    steps: Counts
    failed: NDArray[np.bool_]
    teacher_steps: Counts
    cases: Counts
    updates: Counts

    def __len__(self) -> int:
        return len(self.run)

    def where(self, kept: NDArray[np.bool_]) -> "EpisodeTable":
        return EpisodeTable(*(getattr(self, field.name)[kept] for field in fields(self)))

    def of_phase(self, phase: str) -> "EpisodeTable":
        """For "evaluate", the last evaluation: an extended job also holds earlier ones."""
        kept = self.phase == phase
        if phase == "evaluate" and len(self):
            order = np.arange(len(self))
            last_learned = np.zeros(self.run.max() + 1, np.int64)
            learned = ~kept & (self.phase != "teacher")  # the teacher also plays in a trial
            np.maximum.at(last_learned, self.run[learned], order[learned])
            kept &= order > last_learned[self.run]
        return self.where(kept)

    def by_run(self, column: NDArray[Any], runs: int) -> NDArray[np.float64]:
        """`column` [rows] as [runs, episodes], with NaN after a run's last episode."""
        counts = np.bincount(self.run, minlength=runs)
        grid = np.full((len(counts), counts.max()), np.nan)
        grid[np.arange(grid.shape[1]) < counts[:, None]] = column[self.run.argsort(kind="stable")]
        return grid


def read_episodes(path: Path, runs: int, growing: bool = False) -> EpisodeTable:
    """`growing` says that a job may have been cut off in the middle of the last line."""
    import polars  # slow to import, and training does without it

    def refusal(fault: str) -> PisrlError:
        return PisrlError(
            f"{path} cannot be read: {fault}. Use the file as pisrl_torch wrote it, not as a "
            "spreadsheet saved it."
        )

    names = HEADER.strip().split(",")
    types = dict.fromkeys(names, polars.Int64) | {"phase": polars.String, "return": polars.Float64}
    with reading(path, "episodes"):
        content = path.read_bytes()
    if growing and HEADER.encode().startswith(content):
        content = HEADER.encode()
    elif growing:
        content = content[: content.rfind(b"\n") + 1]
    try:
        frame = polars.read_csv(content.rstrip(), schema_overrides=types).select(names)
    except (polars.exceptions.ColumnNotFoundError, polars.exceptions.NoDataError) as error:
        raise refusal(f"its first line is not {HEADER.strip()}") from error
    except polars.exceptions.PolarsError as error:
        raise refusal(f"{str(error).splitlines()[0]:.100}") from error
    column = polars.col
    whole = polars.all_horizontal(
        polars.all().is_not_null(),
        polars.exclude("phase", "return") >= 0,
        column("phase").is_in(PHASES) & column("return").is_finite(),
        (column("run") < runs) & (column("failed") < 2),
    )
    # Sorted or filtered rows would give wrong curves without a sign.
    in_order = (column("episode") == polars.int_range(polars.len()).over("run", "phase")) & (
        column("phase").first().over("run") == "teacher"
    )
    for check, fault in ((whole, "is no episode of this job"), (in_order, "is out of order")):
        if len(bad := frame.select(check).to_series().not_().arg_true()):
            raise refusal(f"line {bad[0] + 2} {fault}")
    columns = dict(zip(Row._fields, (series.to_numpy() for series in frame), strict=True))
    columns |= {"phase": columns["phase"].astype(str), "failed": columns["failed"].astype(bool)}
    return EpisodeTable(**columns)

"""All that has been measured, from the output folder and from the project's own results file."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np
from scipy import stats

from benchmarks.field import records
from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import METHODS, RIVALS, STEPS, plan
from benchmarks.field.records import VERSION, Record, Score
from pisrl_torch.storage.disk import read_json, reading, stamp, write_atomically

KIND = "field_results"


@dataclass(frozen=True)
class Cell:
    """The runs of one method on one system."""

    runs: list[Record]
    teacher: Score
    best: float | None
    complete: bool  # it has all the runs that are planned

    @property
    def gains(self) -> np.ndarray:
        """[runs, episodes], paired by seed."""
        return np.array([run.score.returns for run in self.runs]) - self.teacher.returns

    @property
    def gain(self) -> float:
        return float(self.gains.mean())

    @property
    def margin(self) -> float:
        """Half of the gain's 95% interval. Chance in runs and in seeds add, as in Welch's test."""
        means = [each for axis in (0, 1) if len(each := self.gains.mean(axis)) > 1]
        variances = np.array([each.var(ddof=1) / len(each) for each in means])
        if not (total := variances.sum()):
            return 0.0
        freedom = 1 / ((variances / total) ** 2 / [len(each) - 1 for each in means]).sum()
        return float(stats.t.ppf(0.975, freedom) * math.sqrt(total))

    @property
    def share(self) -> float:
        """Of the gap between the teacher and the best return known."""
        assert self.best is not None
        return self.gain / (self.best - fmean(self.teacher.returns))

    @property
    def proven(self) -> int:
        return sum(run.verdict == "better" for run in self.runs)

    @property
    def failures(self) -> float:
        """Of a run while it learned, on average, as is `episodes`."""
        return fmean(run.learning.failures for run in self.runs)

    @property
    def episodes(self) -> float:
        return fmean(run.learning.episodes for run in self.runs)

    @property
    def failures_afterwards(self) -> int:
        return sum(run.score.failures for run in self.runs)


@dataclass
class Results:
    teachers: dict[str, Score] = field(default_factory=dict)
    runs: dict[tuple[str, str, int], list[Record]] = field(default_factory=dict)

    def cell(self, system: str, method: str = "pisrl_plus", steps: int = STEPS) -> Cell | None:
        if not (runs := self.runs.get((system, method, steps))):
            return None
        complete = len(runs) >= METHODS[method].runs
        return Cell(runs, self.teachers[system], SYSTEMS[system].best, complete)

    def teacher_failures(self, system: str) -> tuple[int, int]:
        """Failures and episodes of the teacher alone, from all records whose seeds differ."""
        score = self.teachers[system]
        watched = [
            run.learning
            for method in ("pisrl_plus", *RIVALS)
            for run in self.runs.get((system, method, STEPS), ())
        ]
        failures = score.failures + sum(each.teacher_failures for each in watched)
        return failures, len(score.returns) + sum(each.teacher_episodes for each in watched)

    def update(self, root: Path) -> None:
        """Each cell that has a run in the output folder takes the place of the one held."""
        for system in SYSTEMS:
            if (path := records.teacher_path(root, system)).is_file():
                teacher = records.read_score(path)
                if teacher != self.teachers.get(system):  # the runs held no longer pair with it
                    self.runs = {key: it for key, it in self.runs.items() if key[0] != system}
                self.teachers[system] = teacher
        found: dict[tuple[str, str, int], list[Record]] = {}
        for job in plan():
            if job.path(root).is_file() and job.system in self.teachers:
                found.setdefault(job[:3], []).append(records.read_record(job.path(root)))
        self.runs |= found

    @classmethod
    def read(cls, path: Path) -> "Results":
        results = cls()
        if path.is_file():
            with reading(path, KIND):
                for row in read_json(path, KIND, VERSION)["rows"]:
                    system, method, steps = row.pop("system"), row.pop("method"), row.pop("steps")
                    if method == "teacher":
                        results.teachers[system] = Score(**row)
                    else:
                        runs = results.runs.setdefault((system, method, steps), [])
                        runs.append(Record.from_plain(row))
        return results

    def write(self, path: Path) -> None:
        """A line for each run, so that a change shows as those lines."""
        rows: list[tuple[tuple[str, str, int], Record | Score]] = [
            *(((system, "teacher", 0), score) for system, score in self.teachers.items()),
            *((key, run) for key, runs in self.runs.items() for run in runs),
        ]
        lines = ",\n".join(
            json.dumps(
                {"system": system, "method": method, "steps": steps, **asdict(content)},
                separators=(",", ":"),
            )
            for (system, method, steps), content in sorted(rows, key=lambda row: row[0])
        )
        opening = json.dumps(stamp(KIND, VERSION)).removesuffix("}")
        write_atomically(path, f'{opening}, "rows": [\n{lines}\n]}}\n'.encode())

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
from benchmarks.field.jobs import OURS, RIVALS, RUNS, plan
from benchmarks.field.records import VERSION, Record, Score
from pisrl_torch.core.disk import read_json, reading, stamp, write_atomically

KIND = "field_results"
Key = tuple[str, str, str]  # system, method and budget


@dataclass(frozen=True)
class Cell:
    """The runs of one method on one system, at one budget."""

    method: str
    runs: list[Record]
    teacher: Score
    teacher_rate: float = 0.0  # of failures, for an episode
    best: float | None = None
    complete: bool = True  # it has all the runs that are planned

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
    def mostly_proven(self) -> bool:
        return 2 * self.proven > len(self.runs)

    @property
    def saved(self) -> list[Score]:
        """Of the runs that did not hand the teacher back."""
        return [run.score for run in self.runs if not run.handed_back]

    @property
    def travel(self) -> float | None:
        """Of the saved policies, as a multiple of the teacher's."""
        return multiple([score.travel for score in self.saved], self.teacher.travel)

    @property
    def failures(self) -> float:
        """Of an average run while it learned."""
        return fmean(run.learning.failures for run in self.runs)

    @property
    def extra_failures(self) -> float:
        """Those beyond what the teacher would have had in as many episodes."""
        episodes = fmean(run.learning.episodes for run in self.runs)
        return max(self.failures - self.teacher_rate * episodes, 0.0)

    @property
    def final_failure_rate(self) -> float:
        return sum(run.score.failures for run in self.runs) / self.gains.size

    @property
    def fails_more_afterwards(self) -> bool:
        return self.final_failure_rate > self.teacher.failures / len(self.teacher.returns) + 1e-9

    def is_behind(self, other: "Cell") -> bool:
        """By more than the standard error of the difference, among runs and among paired seeds."""
        lead = (other.gains.mean(0) - self.gains.mean(0), other.gains.mean(1), self.gains.mean(1))
        error = math.sqrt(sum(each.var(ddof=1) / len(each) for each in lead if len(each) > 1))
        return other.gain - self.gain > error

    def is_ahead(self, other: "Cell") -> bool:
        """A teacher that was handed back wins nothing, however badly the other did."""
        return self.mostly_proven and other.is_behind(self)


def multiple(travels: list[float | None], teachers: float | None) -> float | None:
    known = [travel for travel in travels if travel is not None]
    if not known or teachers is None:
        return None
    return fmean(known) / teachers if teachers else math.inf if any(known) else 1.0


@dataclass
class Results:
    teachers: dict[str, Score] = field(default_factory=dict)
    runs: dict[Key, list[Record]] = field(default_factory=dict)

    def cell(self, system: str, method: str, budget: str) -> Cell | None:
        """For a rival, its form with the higher gain, unless only the other mostly survives."""
        if method == "in_turn" and not SYSTEMS[system].gains:
            method = "pisrl_plus"  # there is nothing to retune first
        forms = RIVALS.get(method, (method,))
        found = {form: runs for form in forms if (runs := self.runs.get((system, form, budget)))}
        if not found:
            return None
        complete = sum(map(len, found.values())) >= RUNS * len(forms)
        failures, episodes = self.teacher_failures(system)
        teacher, rate, best = self.teachers[system], failures / episodes, SYSTEMS[system].best
        cells = (Cell(form, runs, teacher, rate, best, complete) for form, runs in found.items())
        return max(cells, key=lambda cell: (cell.final_failure_rate < 0.5, cell.gain))

    def teacher_failures(self, system: str) -> tuple[int, int]:
        """Failures and episodes of the teacher alone, each seed counted once."""
        longest: dict[tuple[str, int], tuple[int, int]] = {}
        for (name, method, _), runs in self.runs.items():
            for number, run in enumerate(runs if name == system else ()):
                seeds = ("ours" if method in OURS else method.partition("_")[0], number)
                watched = run.learning.teacher_episodes, run.learning.teacher_failures
                longest[seeds] = max(longest.get(seeds, watched), watched)
        score = self.teachers[system]
        episodes = len(score.returns) + sum(each for each, _ in longest.values())
        return score.failures + sum(each for _, each in longest.values()), episodes

    def update(self, root: Path) -> None:
        """Each cell that has a run in the output folder takes the place of the one held."""
        for system in SYSTEMS:
            if (path := records.teacher_path(root, system)).is_file():
                teacher = records.read_score(path)
                if not _same_episodes(teacher, self.teachers.get(system, teacher)):
                    self.runs = {key: it for key, it in self.runs.items() if key[0] != system}
                self.teachers[system] = teacher
        found: dict[Key, list[Record]] = {}
        for job in sorted(plan()):
            if job.path(root).is_file() and job.system in self.teachers:
                found.setdefault(job[:3], []).append(records.read_record(job.path(root)))
        self.runs |= found

    @classmethod
    def read(cls, path: Path) -> "Results":
        results = cls()
        if path.is_file():
            with reading(path, KIND):
                for row in read_json(path, KIND, VERSION)["rows"]:
                    key = row.pop("system"), row.pop("method"), row.pop("budget")
                    if key[1] == "teacher":
                        results.teachers[key[0]] = Score.from_plain(row)
                    else:
                        results.runs.setdefault(key, []).append(Record.from_plain(row))
        return results

    def write(self, path: Path) -> None:
        """A line for each run, so that a change shows as those lines."""
        rows: list[tuple[Key, Record | Score]] = [
            *(((system, "teacher", ""), score) for system, score in self.teachers.items()),
            *((key, run) for key, runs in self.runs.items() for run in runs),
        ]
        lines = ",\n".join(
            json.dumps(
                {"system": system, "method": method, "budget": budget, **asdict(content)},
                separators=(",", ":"),
            )
            for (system, method, budget), content in sorted(rows, key=lambda row: row[0])
        )
        opening = json.dumps(stamp(KIND, VERSION)).removesuffix("}")
        write_atomically(path, f'{opening}, "rows": [\n{lines}\n]}}\n'.encode())


def _same_episodes(one: Score, other: Score) -> bool:
    """Whether runs that were paired with one teacher's score also pair with the other's."""
    return len(one.returns) == len(other.returns) and np.allclose(one.returns, other.returns, 1e-3)

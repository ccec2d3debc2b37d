"""Each run's final policy against the teacher, on the same fresh episodes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.reproduce.jobs import EPISODE_SECONDS, SEED, Job, Training, digest
from pisrl_torch.deploy.evaluation import compare
from pisrl_torch.report.statistics import Floats
from pisrl_torch.storage.disk import read_json, write_json

RESULT = "duel.json"
VERSION = 1


@dataclass(frozen=True)
class Duel(Job):
    """Where the start decides most of a return, only shared seeds can show a small gain."""

    name: str
    algorithm: str
    trained: Training
    episodes: int

    @property
    def needs(self) -> tuple[Job, ...]:
        return (self.trained,)

    @property
    def seconds(self) -> float:
        return 2 * len(self._runs) * self.episodes * EPISODE_SECONDS[self.trained.domain]

    def returns(self, root: Path) -> tuple[Floats, Floats]:
        """The mean returns [runs] of the policies, and of the teacher."""
        content = read_json(root / self.name / RESULT, "duel", VERSION)
        return np.array(content["policy"]), np.array(content["teacher"])

    def finished(self, root: Path) -> bool:
        return (
            self.trained.finished(root)
            and self._stamped(root, self._settings(root))
            and (root / self.name / RESULT).is_file()
        )

    def run(self, root: Path) -> None:
        folder, domain = self._claim_folder(root, self._settings(root)), self.trained.make_domain()
        content: dict[str, list[float]] = {"policy": [], "teacher": []}
        for run in self._runs:
            policy = self.trained.folder(root).policy(run).policy
            teacher, (ours,) = compare([policy], domain, self.episodes, SEED + run)
            content["policy"].append(ours.mean_return.mean)
            content["teacher"].append(teacher.mean_return.mean)
        write_json(folder / RESULT, "duel", VERSION, content)

    @property
    def _runs(self) -> range:
        return range(self.trained.config["runs"])

    def _settings(self, root: Path) -> dict[str, Any]:
        policies = [digest(self.trained.folder(root).policy_path(run)) for run in self._runs]
        return {"episodes": self.episodes, "seed": SEED, "policies": policies}

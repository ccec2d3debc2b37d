"""The units of work. Each fills one folder, and knows whether that folder is up to date."""

import hashlib
import json
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pisrl_torch
from pisrl_torch.config.training import ALGORITHMS, Config
from pisrl_torch.core.disk import write_atomically
from pisrl_torch.jobs.commands.sweep import ladder_has_ended
from pisrl_torch.jobs.training.run import ONCE_UNFILTERED
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.plants.base import Domain
from pisrl_torch.storage.run_folder import RunFolder

PROJECT = Path(__file__).resolve().parents[2]
SEED = 3000  # no learner was tuned or changed in the light of this one
STAMP = "reproduce.json"
STAMP_VERSION = 1
# Rough seconds an episode, by which the longest jobs are started first.
EPISODE_SECONDS = {
    "helicopter": 0.021,
    "pole_balancing": 0.016,
    "car_parking": 0.0035,
    "simba": 0.004,
}


class Job(ABC):
    name: str  # its folder, under the size's root
    algorithm: str

    @property
    def needs(self) -> tuple["Job", ...]:
        return ()

    @property
    @abstractmethod
    def seconds(self) -> float:
        """A rough guess, on one core."""

    @abstractmethod
    def finished(self, root: Path) -> bool:
        """Whether it ran to its end, with the settings that it has now."""

    @abstractmethod
    def run(self, root: Path) -> None: ...

    def discard(self, root: Path) -> None:
        if (root / self.name).exists():
            shutil.rmtree(root / self.name)

    def _stamped(self, root: Path, settings: dict[str, Any]) -> bool:
        path = root / self.name / STAMP
        return path.is_file() and path.read_bytes() == _stamp(settings)

    def _claim_folder(self, root: Path, settings: dict[str, Any]) -> Path:
        """Work done under the same settings is kept, and any other is cleared away."""
        if not self._stamped(root, settings):
            self.discard(root)
            write_atomically(root / self.name / STAMP, _stamp(settings))
        return root / self.name


class Start(ABC):
    """A policy file that one job leaves for another to start from."""

    source: "Training"

    @abstractmethod
    def settings(self) -> dict[str, Any]: ...

    @abstractmethod
    def prepare(self, root: Path) -> Path: ...


@dataclass(frozen=True)
class Training(Job):
    name: str
    label: str
    domain: str
    algorithm: str
    config: dict[str, Any]  # fields of `Config`
    options: dict[str, Any] = field(default_factory=dict)  # of the algorithm
    domain_options: dict[str, Any] = field(default_factory=dict)
    start: Start | None = None

    @property
    def needs(self) -> tuple[Job, ...]:
        return (self.start.source,) if self.start else ()

    @property
    def seconds(self) -> float:
        episodes = self._settings_in_force()["episodes"] + 100
        return 0.3 + self.config["runs"] * episodes * EPISODE_SECONDS[self.domain]

    def make_domain(self) -> Domain:
        return make_domain(self.domain, **self.domain_options)

    def folder(self, root: Path) -> RunFolder:
        return RunFolder(root / self.name)

    def finished(self, root: Path) -> bool:
        return (
            all(job.finished(root) for job in self.needs)
            and self._stamped(root, self._settings(root))
            and self.folder(root).finished
        )

    def run(self, root: Path) -> None:
        config = Config(
            algorithm=ALGORITHMS[self.algorithm](**self.options),
            seed=SEED,
            label=self.label,
            threads=1,  # the cores go to different jobs
            pictures=False,
            progress=False,
            **self.config,
        )
        pisrl_torch.train(
            self.make_domain(),
            config,
            output=self._claim_folder(root, self._settings(root)),
            start_from=self.start.prepare(root) if self.start else None,
            resume=True,
        )

    def _settings_in_force(self) -> dict[str, Any]:
        defaults = self.make_domain().defaults
        given = {key: value for key, value in self.config.items() if value is not None}
        return {
            key: getattr(defaults, key) for key in ("sigma", "theta", "eta", "episodes")
        } | given

    def _settings(self, root: Path) -> dict[str, Any]:
        """Defaults are spelt out, so that changing one counts as changing the job."""
        settings = self._settings_in_force() | {
            "seed": SEED,
            "algorithm": asdict(ALGORITHMS[self.algorithm](**self.options)),
            "domain": self.domain_options,
        }
        if self.algorithm in ONCE_UNFILTERED:  # so that results from before are not reused
            settings.setdefault("denoise", Config.denoise)
        if self.start:
            policy = self.start.source.folder(root).policy_path(0)
            settings["start"] = {"policy": digest(policy), **self.start.settings()}
        return settings


@dataclass(frozen=True)
class Ladder(Job):
    """Section 3.3: each rung is played only if no run of those before reached `max_failures`."""

    name: str
    algorithm: str
    rungs: tuple[Training, ...]

    @property
    def seconds(self) -> float:
        return sum(rung.seconds for rung in self.rungs)

    def finished(self, root: Path) -> bool:
        return all(rung.finished(root) for rung in self.climb(root))

    def run(self, root: Path) -> None:
        for rung in self.climb(root):
            rung.run(root)

    def climb(self, root: Path) -> Iterator[Training]:
        for rung in self.rungs:
            yield rung
            if ladder_has_ended([root / rung.name]):
                return


def _stamp(settings: dict[str, Any]) -> bytes:
    return json.dumps({"version": STAMP_VERSION, **settings}, indent=1, sort_keys=True).encode()


def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]

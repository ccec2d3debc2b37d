"""Sorts jobs by the system they ran on, and gives each a name that tells it from the others."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pisrl_torch.domains import BUILT_IN, make_domain
from pisrl_torch.domains.registration import ENVIRONMENTS
from pisrl_torch.report.statistics import Floats, mean_of_played
from pisrl_torch.storage.run_folder import RunFolder

# These change no result, so they never tell jobs apart.
INCIDENTAL = {"label", "threads", "progress", "pictures", "checkpoint_seconds"}


@dataclass(frozen=True)
class Job:
    folder: RunFolder
    label: str

    def grid(self, phase: str, column: str) -> Floats:
        """A column of `EpisodeTable` as [runs, episodes], with NaN after a run's last episode."""
        table = self.folder.episodes.of_phase(phase)
        return table.by_run(getattr(table, column), len(self.folder.summary.runs))

    def run_means(self, phase: str) -> Floats:
        """[runs]: the mean return, or NaN for a run that has not reached `phase`."""
        return mean_of_played(self.grid(phase, "total_reward"), axis=1)

    @property
    def scene(self) -> str | None:
        """The built-in domain that the job ran on, directly or through Gymnasium."""
        summary = self.folder.summary
        name, _ = ENVIRONMENTS.get(str(summary.domain_settings.get("id")), (summary.domain, 0))
        # A user's own domain may have the name of a built-in one.
        size = summary.spec["observation_size"]
        return (
            name if name in BUILT_IN and make_domain(name).spec.observation_size == size else None
        )


@dataclass(frozen=True)
class System:
    """Jobs with the same domain, domain settings and teacher, whose returns can be compared."""

    title: str
    jobs: Sequence[Job]

    @property
    def teacher_return(self) -> float:
        return float(mean_of_played(np.concatenate([j.run_means("teacher") for j in self.jobs])))


def sort_into_systems(folders: Iterable[RunFolder]) -> list[System]:
    by_domain: dict[str, list[RunFolder]] = {}
    for folder in folders:
        key = json.dumps([folder.summary.config["domain"], folder.summary.spec], sort_keys=True)
        by_domain.setdefault(key, []).append(folder)
    firsts = [group[0] for group in by_domain.values()]
    settings = [flatten(first.summary.domain_settings) for first in firsts]
    names = [
        str(its.get("id") or its.get("entry_point") or first.summary.domain)
        for first, its in zip(firsts, settings, strict=True)
    ]
    titles = tell_apart(names, settings, [first.path for first in firsts])
    return [
        System(title, _name_jobs(group))
        for title, group in zip(titles, by_domain.values(), strict=True)
    ]


def _name_jobs(folders: Sequence[RunFolder]) -> list[Job]:
    settings = [
        {key: it for key, it in flatten(folder.summary.config).items() if key not in INCIDENTAL}
        for folder in folders
    ]
    names = [str(folder.summary.label) for folder in folders]
    labels = tell_apart(names, settings, [folder.path for folder in folders])
    return [Job(folder, label) for folder, label in zip(folders, labels, strict=True)]


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their command-line keys, without those left to a default."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        elif value is not None:
            flat[f"{prefix}{key}"] = value
    return flat


def tell_apart(
    names: Sequence[str], settings: Sequence[Mapping[str, Any]], paths: Sequence[Path]
) -> list[str]:
    """Adds to equal names the settings in which they differ and, failing that, their folders."""
    labels = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [its for other, its in zip(names, settings, strict=True) if other == name]
        differing = [key for key in own if any(its.get(key) != own[key] for its in namesakes)]
        shown = (f"{key.removeprefix('algorithm.')}={own[key]}" for key in differing)
        labels.append(" ".join([name, *shown]))
    distinct = []
    for label, path in zip(labels, paths, strict=True):
        twins = [at.resolve().parts for it, at in zip(labels, paths, strict=True) if it == label]
        levels = zip(*twins, strict=False)
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
        place = Path(*path.resolve().parts[shared:])
        distinct.append(label if len(twins) == 1 else f"{label} ({place})")
    return distinct

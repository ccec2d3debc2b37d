"""Sorts jobs by the system they ran on, and gives each a name that tells it from the others."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pisrl_torch.config.recipe import ADJUSTABLE, differing_keys, flatten
from pisrl_torch.domains import BUILT_IN, make_domain
from pisrl_torch.domains.registration import ENVIRONMENTS
from pisrl_torch.report.statistics import Floats, mean_of_played
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.storage.summary import Summary

# These change no result, so they never tell jobs apart.
INCIDENTAL = set(ADJUSTABLE) - {"episodes", "steps"}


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
        means = mean_of_played(self.grid(phase, "total_reward"), axis=1)
        runs = self.folder.summary.runs
        handed_back = [bool(run.verdict and run.verdict.handed_back) for run in runs]
        if phase == "evaluate" and self.folder.finished and any(handed_back):
            return np.where(handed_back, self.run_means("teacher"), means)
        return means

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
    titles = _tell_apart(firsts, _system_name, lambda key: key.startswith("domain."))
    systems = []
    for title, group in zip(titles, by_domain.values(), strict=True):
        labels = _tell_apart(group, lambda it: str(it.label), lambda key: key not in INCIDENTAL)
        systems.append(System(title, list(map(Job, group, labels))))
    return systems


def given_settings(summary: Summary) -> dict[str, Any]:
    """Under the keys of the command line, without those left to the domain or the algorithm."""
    return {key: value for key, value in flatten(summary.config).items() if value is not None}


def _system_name(summary: Summary) -> str:
    settings = summary.domain_settings if summary.domain == "gym" else {}
    return str(settings.get("id") or Path(settings.get("entry_point") or "").name or summary.domain)


def _tell_apart(
    folders: Sequence[RunFolder], name: Callable[[Summary], str], counts: Callable[[str], bool]
) -> list[str]:
    """Adds to equal names the settings in which they differ and, failing that, their folders."""
    summaries, paths = [it.summary for it in folders], [it.path.resolve() for it in folders]
    namesakes: dict[str, list[dict[str, Any]]] = {}
    for summary in summaries:
        namesakes.setdefault(name(summary), []).append(summary.config)
    differing = {shared: differing_keys(configs) for shared, configs in namesakes.items()}
    labels = []
    for summary in summaries:
        own = given_settings(summary)
        keys = [key for key in differing[name(summary)] if key in own and counts(key)]
        labels.append(" ".join([name(summary), *(f"{k.split('.')[-1]}={own[k]}" for k in keys)]))
    distinct = []
    for label, path in zip(labels, paths, strict=True):
        twins = [at.parts for it, at in zip(labels, paths, strict=True) if it == label]
        levels = zip(*twins, strict=False)
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
        place = Path(*path.parts[shared:])
        distinct.append(label if len(twins) == 1 else f"{label} ({place})")
    return distinct

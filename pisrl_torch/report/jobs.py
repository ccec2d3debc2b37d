"""Sorts jobs by the system they ran on, and gives each a name that tells it from the others."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pisrl_torch.config.recipe import ADJUSTABLE, differing_keys, flatten
from pisrl_torch.core.episode import Episode
from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains import BUILT_IN, make_domain
from pisrl_torch.paper.domains.registration import ENVIRONMENTS
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.file import read_policy
from pisrl_torch.policy.kinds.table import KINDS
from pisrl_torch.storage.episode_table import EpisodeTable
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.storage.summary import Summary
from pisrl_torch.verdict.statistics import Floats, mean_of_played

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
        table = self.final_episodes if phase == "evaluate" else self.folder.episodes.of_phase(phase)
        returns = table.by_run(table.total_reward, len(self.folder.summary.runs))
        return mean_of_played(returns, axis=1)

    @property
    def final_episodes(self) -> EpisodeTable:
        """Those of the saved policies: the last trial's, or the teacher's if it was handed back."""
        table, runs = self.folder.episodes, self.folder.summary.runs
        handed_back = np.array([bool(run.verdict and run.verdict.handed_back) for run in runs])
        tried = table.of_phase("evaluate")
        first_tried = np.full(len(runs), len(table))  # a run's earlier trials have lower numbers
        np.minimum.at(first_tried, tried.run, tried.episode)
        own = (table.phase == "evaluate") & (table.episode >= first_tried[table.run])
        return table.where(np.where(handed_back[table.run], table.phase == "teacher", own))

    def replays(self) -> tuple[Episode, Episode] | None:
        """Run 0's teacher and learned policy, or None if the job has not played both."""
        verdict = self.folder.summary.runs[0].verdict
        if verdict and not verdict.episodes:
            return None
        teacher, final = self.folder.replay("teacher"), self.folder.replay("final")
        return None if teacher is None or final is None else (teacher, final)

    def learned_policies(self) -> dict[int, Policy]:
        """Run 0's by improvement episode. The last is what it learned, even if not kept."""
        policies = {at: file.policy for at, file in self.folder.snapshots().items()}
        if self.folder.finished and (candidate := self.folder.candidate_path(0)).exists():
            policies[max(policies)] = read_policy(candidate).policy
        return policies

    @cached_property
    def corrects(self) -> bool:
        """Whether what is learned adds to the teacher's action. The first readable file decides."""
        folder = self.folder
        for path in (folder.candidate_path(0), folder.policy_path(0), folder.snapshot_path(0)):
            with suppress(PisrlError):
                if (kind := read_policy(path).policy.kind) != Kind.TEACHER:
                    return KINDS[kind].corrects
        return False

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
        parts = (folder.summary.config["domain"], folder.summary.spec)
        # Without what is empty, as a job of an earlier version lacks the newer keys.
        filled = [{k: it for k, it in part.items() if it not in (None, [], {})} for part in parts]
        by_domain.setdefault(json.dumps(filled, sort_keys=True), []).append(folder)
    firsts = [group[0] for group in by_domain.values()]
    titles = _unique_labels(firsts, _system_name, lambda key: key.startswith("domain."))
    systems = []
    for title, group in zip(titles, by_domain.values(), strict=True):
        labels = _unique_labels(group, lambda it: str(it.label), lambda key: key not in INCIDENTAL)
        systems.append(System(title, list(map(Job, group, labels))))
    return systems


def given_settings(summary: Summary) -> dict[str, Any]:
    """Under the keys of the command line, without those left to the domain or the algorithm."""
    return {key: value for key, value in flatten(summary.config).items() if value is not None}


def _system_name(summary: Summary) -> str:
    settings = summary.domain_settings if summary.domain == "gym" else {}
    return str(settings.get("id") or Path(settings.get("entry_point") or "").name or summary.domain)


def _unique_labels(
    folders: Sequence[RunFolder], name: Callable[[Summary], str], counts: Callable[[str], bool]
) -> list[str]:
    """Adds to equal names the settings in which they differ and, failing that, their folders."""
    summaries, paths = [it.summary for it in folders], [it.path.resolve() for it in folders]
    same_name: dict[str, list[dict[str, Any]]] = {}
    for summary in summaries:
        same_name.setdefault(name(summary), []).append(summary.config)
    differing = {shared: differing_keys(configs) for shared, configs in same_name.items()}
    labels = []
    for summary in summaries:
        own = given_settings(summary)
        keys = [key for key in differing[name(summary)] if key in own and counts(key)]
        labels.append(" ".join([name(summary), *(f"{k.split('.')[-1]}={own[k]}" for k in keys)]))
    distinct = []
    for label, path in zip(labels, paths, strict=True):
        equals = [at.parts for it, at in zip(labels, paths, strict=True) if it == label]
        levels = zip(*equals, strict=False)
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
        place = Path(*path.parts[shared:])
        distinct.append(label if len(equals) == 1 else f"{label} ({place})")
    return distinct


class Signal(NamedTuple):
    name: str
    limits: tuple[float, ...] = ()
    unit: str = ""
    set_point: int | None = None  # the position of the observed value that it follows

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def observed_signals(summary: Summary) -> list[Signal]:
    spec = summary.spec
    names = _names(summary, "observation", spec["observation_size"])
    limits: dict[int, list[float | None]] = {}
    for position, *ends in spec.get("limits") or ():
        limits.setdefault(position, []).extend(ends)
    units = _texts(summary, "observation_units", len(names))
    return [Signal(name, _finite(*limits.get(at, ())), units[at]) for at, name in enumerate(names)]


def action_signals(summary: Summary) -> list[Signal]:
    low, high = summary.spec["action_low"], summary.spec["action_high"]
    names = _names(summary, "action", len(low))
    columns = zip(names, _texts(summary, "action_units", len(low)), low, high, strict=True)
    return [Signal(name, _finite(*ends), unit) for name, unit, *ends in columns]


def _names(summary: Summary, what: str, count: int) -> list[str]:
    given = _texts(summary, f"{what}_names", count)
    return [name or f"{what} {at}" for at, name in enumerate(given)]


def _texts(summary: Summary, key: str, count: int) -> list[str]:
    given = summary.spec.get(key) or [""] * count
    return [str(text) for _, text in zip(range(count), given, strict=True)]


def _finite(*ends: float | None) -> tuple[float, ...]:
    return tuple(float(end) for end in ends if end is not None and math.isfinite(end))

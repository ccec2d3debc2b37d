"""Where a job keeps its files, and the one reader of them. Torch loads only for tensors."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pisrl_torch.errors import PisrlError
from pisrl_torch.storage.episode_table import EpisodeTable, read_episodes
from pisrl_torch.storage.summary import Summary, read_summary

if TYPE_CHECKING:
    from pisrl_torch.core.episode import Episode
    from pisrl_torch.policy.file import PolicyFile

JOB = "job.json"
SUMMARY = "summary.json"
EPISODES = "episodes.csv"
CHECKPOINT = "checkpoint.safetensors"
EARLIER_CHECKPOINT = "checkpoint.previous.safetensors"
TENSORBOARD = "tensorboard"

Actor = Literal["teacher", "final"]


@dataclass(frozen=True)
class RunFolder:
    """The output of one job. The summary and the episodes are read once, when first asked for."""

    path: Path

    @cached_property
    def summary(self) -> Summary:
        return read_summary(self.path / SUMMARY)

    @property
    def finished(self) -> bool:
        return (self.path / SUMMARY).is_file() and self.summary.status == "finished"

    def has_finished(self, settings: dict[str, Any]) -> bool:
        """Whether a job that resumes with `settings` would find nothing to do."""
        keys = ("episodes", "steps", "label")
        return self.finished and all(self.summary.config.get(k) == settings.get(k) for k in keys)

    @cached_property
    def episodes(self) -> EpisodeTable:
        table = read_episodes(
            self.path / EPISODES, len(self.summary.runs), growing=not self.finished
        )
        if self.finished and len(table) != self.summary.episodes:
            raise PisrlError(
                f"{self.path / EPISODES} has {len(table)} episodes, but the job played "
                f"{self.summary.episodes}. Put back the file that pisrl_torch wrote."
            )
        return table

    def checkpoints(self) -> list[Path]:
        """Those that exist, the newest first."""
        paths = (self.path / CHECKPOINT, self.path / EARLIER_CHECKPOINT)
        return [path for path in paths if path.exists()]

    def policy_path(self, run: int) -> Path:
        return self.path / f"policy_{run}.safetensors"

    def candidate_path(self, run: int) -> Path:
        """What a run learned, where its policy file holds the teacher instead."""
        return self.path / f"candidate_{run}.safetensors"

    def policy(self, run: int) -> "PolicyFile":
        """The final policy of a run. It exists once the job has finished."""
        return _read_policy(self.policy_path(run))

    def snapshot_path(self, episode: int) -> Path:
        return self.path / "snapshots" / f"episode_{episode}.safetensors"

    def snapshots(self) -> dict[int, "PolicyFile"]:
        """Run 0's policy by the number of improvement episodes played, in rising order."""
        played = self.summary.runs[0].played["improve"]
        names = (path.name for path in self.snapshot_path(0).parent.glob("*"))
        matches = (re.fullmatch(r"episode_(\d+)\.safetensors", name) for name in names)
        episodes = sorted(int(match[1]) for match in matches if match)
        paths = {episode: self.snapshot_path(episode) for episode in episodes if episode <= played}
        if self.finished:
            paths[played] = self.policy_path(0)
        return {episode: _read_policy(path) for episode, path in paths.items()}

    def replay_path(self, actor: Actor) -> Path:
        return self.path / "replays" / f"{actor}.safetensors"

    def replay(self, actor: Actor) -> "Episode | None":
        """The first pair of run 0's last trial. Without one, both are the teacher's episode."""
        from pisrl_torch.storage.replay_file import read_episode

        path = self.replay_path(actor)
        return read_episode(path)[0] if path.exists() else None


def _read_policy(path: Path) -> "PolicyFile":
    from pisrl_torch.policy.file import read_policy

    return read_policy(path)


def find_run_folders(paths: Iterable[str | Path]) -> list[RunFolder]:
    """The run folders at or under `paths`, each once, with a sweep's jobs in their order."""
    found: dict[Path, RunFolder] = {}
    for path in (Path(path).expanduser() for path in paths):
        if not path.is_dir():
            raise PisrlError(f"There is no folder {path}. Give a job's or a sweep's output folder.")
        files = (file for name in (JOB, SUMMARY, EPISODES) for file in path.rglob(name))
        # Any two mark a job that has started, so one that has lost a file is not passed over.
        folders = [folder for folder, n in Counter(file.parent for file in files).items() if n > 1]
        if not folders:
            raise PisrlError(
                f"No folder at or under {path} holds both {SUMMARY} and {EPISODES}. "
                "Give a job's or a sweep's output folder."
            )
        for folder in sorted(folders, key=_natural_order):
            found.setdefault(folder.resolve(), RunFolder(folder))
    return list(found.values())


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(path))


def new_folder() -> Path:
    """A name under outputs/ that no other job has, not even one started in the same second."""
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{os.getpid()}"
    path = Path("outputs", stem)
    while path.exists():
        path = path.with_name(f"{path.name}_")
    return path


def policy_paths(path: Path, run: int | None = None) -> list[Path]:
    """`path` itself, or the policy files in that folder.

    They are that of `run`, or else those of all runs, with the run to deploy first.
    """
    path = path.expanduser()
    if not path.is_dir():
        return [path]
    files = {file.stem.removeprefix("policy_"): file for file in path.glob("policy_*.safetensors")}
    runs = {int(name): file for name, file in files.items() if name.isdecimal()}
    if not runs:
        raise PisrlError(
            f"There is no policy file in {path}. Give the output folder of one finished job, or a "
            "policy_<run>.safetensors."
        )
    if run is not None:
        if run not in runs:
            raise PisrlError(f"{path} has no policy of run {run}, only of runs {sorted(runs)}.")
        return [runs[run]]
    first = _run_to_deploy(path, runs)
    return [runs[index] for index in sorted(runs, key=lambda index: (index != first, index))]


def _run_to_deploy(folder: Path, runs: Mapping[int, Path]) -> int | None:
    """The job's choice. Where files were copied without it, their own verdicts decide."""
    with suppress(PisrlError):
        chosen = read_summary(folder / "summary.json").deploy
        if chosen is None or chosen in runs:
            return chosen
    lows = {}
    for run, file in sorted(runs.items()) if len(runs) > 1 else ():
        with suppress(PisrlError, TypeError, ValueError):
            verdict = _read_policy(file).verdict or {}
            if verdict.get("outcome") == "better":
                lows[run] = float(verdict.get("low") or 0.0)
    return max(lows, key=lows.__getitem__, default=None)

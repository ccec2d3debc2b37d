"""One job or sweep to a folder: the lock, and the settings that `resume` starts from."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from pisrl_torch.config.recipe import Recipe, Settings, check_unchanged, flatten
from pisrl_torch.core.disk import read_json, reading, write_json, writing
from pisrl_torch.errors import PisrlError
from pisrl_torch.storage.run_folder import EPISODES, JOB, SUMMARY, RunFolder

VERSION = 1
LOCK = ".lock"
# Options that a job may be older than, with the values that match how it began.
EARLIER_OPTIONS: dict[str, Settings] = {
    "pisrl": {"risk": "binary", "focus": False, "linear_steps": False},
    "risk_sensitive": {"risk": "binary"},
}


def write_job(folder: Path, settings: Settings) -> None:
    kept = kept_options(folder)
    settings = settings | {"algorithm": settings["algorithm"] | kept}
    write_json(folder / JOB, "job", VERSION, {"config": settings, "predates": list(kept)})


def kept_options(folder: Path) -> Settings:
    """The options that are newer than the job in `folder`. A resume does not change them."""
    if not ((folder / JOB).exists() and RunFolder(folder).checkpoints()):
        return {}
    options = read_job(folder)["algorithm"]
    predates = read_json(folder / JOB, "job", VERSION).get("predates", ())
    earlier = EARLIER_OPTIONS.get(options["name"], {})
    return {key: it for key, it in earlier.items() if key not in options or key in predates}


def with_kept_options(recipe: Recipe, folder: Path) -> Recipe:
    if not (kept := kept_options(folder)):
        return recipe
    algorithm = replace(recipe.config.algorithm, **kept)
    return replace(recipe, config=replace(recipe.config, algorithm=algorithm))


def read_job(folder: Path) -> Settings:
    content = read_json(folder / JOB, "job", VERSION)
    with reading(folder / JOB, "job"):
        flatten(content["config"])
        return content["config"]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system frees the lock when its process ends, even after a kill."""
    lock = FileLock(folder / LOCK, timeout=0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise PisrlError(
                f"Another job is running in {folder}. Wait for it, or choose another folder."
            ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claimed(path: Path, settings: Settings, resume: bool) -> Iterator[RunFolder]:
    """Lock the folder for a job. If the job is refused before it starts, nothing is left."""
    had_job, had_folder = (path / JOB).exists(), path.exists()
    with locked(path):
        check_claim(path, settings, resume)
        write_job(path, settings)
        try:
            yield RunFolder(path)
        except PisrlError:
            if not had_job and not (path / EPISODES).exists():
                with suppress(OSError):
                    (path / JOB).unlink()
                    (path / LOCK).unlink()
                    if not had_folder:
                        path.rmdir()
            raise


def check_claim(path: Path, settings: Settings, resume: bool) -> None:
    """A job may take over the folder of one that ended before it had learned or saved anything."""
    folder = RunFolder(path)
    has_results = bool(folder.checkpoints()) or folder.policy_path(0).exists()
    if not (path / JOB).exists():
        if has_results or (path / EPISODES).exists() or (path / SUMMARY).exists():
            raise PisrlError(f"{path} holds results, but no {JOB}. Choose another folder.")
    elif resume:
        before = read_job(path)
        algorithm = settings["algorithm"] | kept_options(path)
        check_unchanged(before, settings | {"algorithm": algorithm})
        if settings["episodes"] not in (None, before["episodes"]) and (path / SUMMARY).exists():
            played = max(run.played["improve"] for run in folder.summary.runs)
            _check_not_lowered(path, "episodes", settings["episodes"], played)
        if settings.get("steps") not in (None, before.get("steps")) and has_results:
            least = before.get("steps") or 0
            if (path / SUMMARY).exists():
                mean = folder.summary.steps // len(folder.summary.runs)  # for version 1
                least = max(least, *(run.steps or mean for run in folder.summary.runs))
            _check_not_lowered(path, "steps", settings["steps"], least)
    elif has_results:
        raise PisrlError(
            f"{path} already holds a job. Choose another folder, or go on with that job: "
            f"resume={path} on the command line, resume=True in Python."
        )


def _check_not_lowered(path: Path, key: str, given: int, least: int) -> None:
    if given < least:
        raise PisrlError(
            f"{key}={given} is fewer than the {least} that each run of the job in {path} already "
            "has. Give the new total, not the number to add."
        )


SWEEP_VERSION = 1
SWEEP = "sweep.json"


@dataclass(frozen=True)
class SweepFile:
    overrides: list[str]
    directory: str  # the one that paths in the overrides are relative to
    jobs: list[str]  # their folders within the sweep's, in order


def write_sweep(folder: Path, sweep: SweepFile) -> None:
    write_json(folder / SWEEP, "sweep", SWEEP_VERSION, asdict(sweep))


def read_sweep(folder: Path) -> SweepFile:
    content = read_json(folder / SWEEP, "sweep", SWEEP_VERSION)
    with reading(folder / SWEEP, "sweep"):
        return SweepFile(**content)

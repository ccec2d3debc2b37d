"""A sweep: check every job, hand them to Hydra's launcher, and compare them in one table."""

import sys
import traceback
from collections.abc import Sequence
from contextlib import AbstractContextManager, chdir, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from pisrl_torch.config.recipe import Recipe, Settings
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.commands.arguments import key_of, quoted
from pisrl_torch.jobs.commands.composing import CONFIG, by_name, compose, explained, recipe_of
from pisrl_torch.jobs.commands.ray_session import ray_session
from pisrl_torch.jobs.commands.single import error_text, resume_hint, train_in, viewing_hints
from pisrl_torch.jobs.training.stopping import Interrupted, Stop
from pisrl_torch.report.closing_table import SweepRow, sweep_table
from pisrl_torch.storage.boards import name_boards
from pisrl_torch.storage.claim import (
    SWEEP,
    SweepFile,
    check_claim,
    locked,
    read_job,
    read_sweep,
    write_job,
    write_sweep,
)
from pisrl_torch.storage.run_folder import JOB, SUMMARY, RunFolder

LAUNCHER_KEYS = ("launcher", "hydra.launcher")
STOP_FLAG = ".stop"
ERROR = "error.txt"


@dataclass(frozen=True)
class PlannedJob:
    subdir: str
    title: str  # the overrides that set it apart
    settings: Settings


def start_sweep(loader: ConfigLoader, overrides: Sequence[str], config: DictConfig) -> int:
    """Returns the exit status."""
    with explained():
        folder = Path(str(config.hydra.sweep.dir)).expanduser().absolute()
    if (folder / SWEEP).exists() or (folder / JOB).exists():
        raise PisrlError(
            f"{folder} already holds a job or sweep. Choose another folder, or go on with it: "
            f"resume={folder}"
        )
    return _sweep(loader, overrides, config, folder, resume=False)


def resume_sweep(loader: ConfigLoader, folder: Path, more: Sequence[str]) -> int:
    sweep, replaced = read_sweep(folder), {key_of(override) for override in more}
    kept = [it for it in sweep.overrides if key_of(it) not in replaced]
    if replaced & {"launcher", "hydra/launcher"}:  # the old launcher's settings go with it
        kept = [it for it in kept if not key_of(it).replace("/", ".").startswith(LAUNCHER_KEYS)]
    # A key that is given again keeps its place, as the order of the keys numbers the jobs.
    places = {key_of(override): place for place, override in enumerate(sweep.overrides)}
    overrides = sorted([*kept, *more], key=lambda it: places.get(key_of(it), len(places)))
    with chdir(sweep.directory if Path(sweep.directory).is_dir() else "."):
        config = compose(loader, overrides, RunMode.MULTIRUN)
        return _sweep(loader, overrides, config, folder, resume=True)


def _sweep(
    loader: ConfigLoader, overrides: Sequence[str], config: DictConfig, folder: Path, resume: bool
) -> int:
    jobs = _plan(loader, by_name(overrides), config, resume)
    with locked(folder), Stop(folder / STOP_FLAG, spread=True) as stop:
        for job in jobs:
            check_claim(folder / job.subdir, job.settings, resume)
        subdirs = [job.subdir for job in jobs]
        write_sweep(folder, SweepFile(list(overrides), str(Path.cwd()), subdirs))
        for job in jobs:
            write_job(folder / job.subdir, job.settings)
            if not (folder / job.subdir / SUMMARY).exists():
                name_boards(folder / job.subdir, job.title)
        (folder / STOP_FLAG).unlink(missing_ok=True)
        if not all(row.done for row in _rows(folder, jobs, config.ladder)):
            print(f"A sweep of {len(jobs)} jobs in {folder}", file=sys.stderr)
            _launch(by_name(overrides), config.hydra.launcher, folder)
    rows = _rows(folder, jobs, config.ladder)
    print(f"\n{sweep_table(rows)}\n\n{viewing_hints(folder)}")
    if all(row.done for row in rows):
        return 0
    print(resume_hint(folder))
    return stop.exit_status if stop.requested else 1


def _plan(
    loader: ConfigLoader, overrides: Sequence[str], config: DictConfig, resume: bool
) -> list[PlannedJob]:
    """Composes and checks every job, so that a bad one is found before any has started."""
    sweeper, serial = config.hydra.sweeper, config.hydra.launcher._target_.endswith("BasicLauncher")
    if not sweeper._target_.endswith("BasicSweeper"):
        raise PisrlError("Only Hydra's basic sweeper works here. Leave hydra/sweeper out.")
    if config.ladder and not serial:
        raise PisrlError("ladder=true runs one job at a time. Leave the launcher out.")
    words = [f"{key}={values}" for key, values in (sweeper.params or {}).items()]
    words += [it for it in overrides if not key_of(it).startswith(("hydra.", "hydra/"))]
    own = [it for it in overrides if key_of(it).startswith(("hydra.", "hydra/"))]
    grid = _grid(loader, words)
    shared, jobs = set.intersection(*map(set, grid)), []
    for number, choice in enumerate(grid):
        job = compose(loader, [*own, *choice])
        job.hydra.job.num = number
        recipe = recipe_of(job, check_files=not resume)
        if not serial:  # bars of several jobs would write over each other
            recipe = replace(recipe, config=replace(recipe.config, progress=False))
        with explained():
            subdir = str(job.hydra.sweep.subdir)
        title = " ".join(it for it in choice if it not in shared)
        jobs.append(PlannedJob(subdir, title, recipe.settings()))
    if len({Path(job.subdir) for job in jobs} - {Path()}) < len(jobs):
        raise PisrlError("hydra.sweep.subdir must give each job its own folder. Leave it out.")
    return jobs


def _grid(loader: ConfigLoader, words: list[str]) -> list[list[str]]:
    """The overrides of each job, in the order in which Hydra's sweeper numbers them."""
    with explained():
        overrides = OverridesParser.create(loader).parse_overrides(words)
        return BasicSweeper.split_arguments(overrides, max_batch_size=None)[0]


def _launch(overrides: Sequence[str], launcher: DictConfig, folder: Path) -> None:
    pinned = [*overrides, f"hydra.sweep.dir={quoted(folder)}"]
    session: AbstractContextManager[None] = nullcontext()
    if launcher._target_.endswith(".RayLauncher"):
        session = ray_session(cast(Settings, OmegaConf.to_object(launcher.ray.init)))
        # The session gives Ray's processes a home of their own; jobs get the user's back.
        pinned.append(f"++hydra.job.env_set.HOME={quoted(Path.home())}")
    # The public way to launch, hydra.main, reads sys.argv and ends the process on any error.
    hydra = GlobalHydra.instance().hydra
    assert hydra is not None
    try:
        with session:
            hydra.multirun(CONFIG, run_sweep_job, pinned)
    except Interrupted:
        pass
    except (Exception, SystemExit) as error:  # such as a killed worker; other jobs keep results
        print(f"The launcher stopped: {type(error).__name__}: {error}", file=sys.stderr)


def _rows(folder: Path, jobs: Sequence[PlannedJob], ladder: bool) -> list[SweepRow]:
    paths, rows = [folder / job.subdir for job in jobs], []
    for number, (job, path) in enumerate(zip(jobs, paths, strict=True)):
        summary, done = None, False
        try:
            if (path / ERROR).exists():
                lines = (path / ERROR).read_text(encoding="utf-8").splitlines()
                status = " ".join(["failed:", *lines[:1]])
            elif done := (run_folder := RunFolder(path)).has_finished(job.settings):
                status, summary = "finished", run_folder.summary
            elif done := ladder and ladder_has_ended(paths[:number]):
                status = "skipped: an earlier job reached max_failures"
            else:
                status = "unfinished" if (path / SUMMARY).exists() else "not started"
        except PisrlError as error:
            status = f"failed: {error}"
        rows.append(SweepRow(job.subdir, job.title, status, done, summary))
    return rows


def run_sweep_job(config: DictConfig) -> None:
    """Run one job in a launcher's worker. It resumes if it can, and writes an error to a file."""
    hydra = HydraConfig.get()
    sweep, number = Path(hydra.sweep.dir), hydra.job.num
    paths = [sweep / name for name in read_sweep(sweep).jobs]
    path = paths[number]
    with Stop(sweep / STOP_FLAG) as stop:
        try:
            if stop.look() or (config.ladder and ladder_has_ended(paths[:number])):
                return
            (path / ERROR).unlink(missing_ok=True)
            # Not from `config`: the sweep has made these paths absolute, and this worker cannot.
            settings = read_job(path)
            if not RunFolder(path).has_finished(settings):
                train_in(path, Recipe.from_settings(settings), resume=True, stop=stop)
        except Interrupted:
            pass
        # SystemExit here comes from the user's code. A requeue exits later, as `stop` closes.
        except (Exception, SystemExit) as error:
            text = error_text(error)
            if not isinstance(error, PisrlError):
                text = f"{error!r}\n{traceback.format_exc()}"
            print(f"Job {number} failed: {text}", file=sys.stderr)
            with suppress(OSError):
                (path / ERROR).write_text(f"{text}\n", encoding="utf-8")


def ladder_has_ended(earlier_jobs: list[Path]) -> bool:
    """Section 3.3: no higher sigma is tried once a run has reached `max_failures`."""
    folders = map(RunFolder, earlier_jobs)
    return any(it.finished and any(run.gave_up for run in it.summary.runs) for it in folders)

"""`pisrl-train`, which is also `python train.py`."""

import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import hydra
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.commands import composing
from pisrl_torch.jobs.commands.arguments import Arguments, key_of, parse_arguments
from pisrl_torch.jobs.commands.single import error_text, run_single
from pisrl_torch.jobs.commands.sweep import resume_sweep, start_sweep
from pisrl_torch.jobs.domain_keys import NAMES, TARGET
from pisrl_torch.jobs.live import LIVE
from pisrl_torch.storage.claim import SWEEP, read_job
from pisrl_torch.storage.run_folder import JOB

FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def main() -> None:
    warnings.formatwarning = _plain_warning
    sys.exit(run(sys.argv[1:]))


def run(words: Sequence[str]) -> int:
    """Returns the exit status."""
    try:
        arguments = parse_arguments(words)
        if arguments.asks_hydra:
            return _ask_hydra()
        with composing.started_hydra() as loader:
            if arguments.help:
                text = composing.help_text(loader, arguments.overrides)
                sys.stdout.write(f"{text}\n")  # at once, as `head` may close the pipe after a part
                return 0
            if arguments.resume is not None:
                return _resume(loader, arguments.resume, arguments.overrides)
            return _start(loader, arguments)
    except PisrlError as error:
        print(f"Error: {error_text(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:  # before any job had begun
        return 128 + signal.SIGINT


def _plain_warning(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, line: object = None
) -> str:
    """Show the file and line only for a warning from outside this package."""
    if Path(filename).is_relative_to(Path(__file__).parents[2]):
        return f"Warning: {message}\n"
    return f"{filename}:{lineno}: {category.__name__}: {message}\n"


def _ask_hydra() -> int:
    """--cfg, --info and shell completion are Hydra's own."""
    composing.register_nodes()
    sys.argv[1:] = composing.by_name(sys.argv[1:])
    with composing.explained():
        hydra.main(str(composing.CONF), composing.CONFIG, composing.VERSION_BASE)(print)()
    return 0


def _start(loader: ConfigLoader, arguments: Arguments) -> int:
    overrides = arguments.overrides
    config = composing.compose(loader, overrides, RunMode.MULTIRUN)
    if arguments.multirun or config.hydra.mode == RunMode.MULTIRUN:
        return start_sweep(loader, overrides, config)
    if not config.hydra.launcher._target_.endswith("BasicLauncher"):
        raise PisrlError("A launcher works only for a sweep, even one of a single job. Add -m.")
    if arguments.several_values:
        raise PisrlError(f"{arguments.several_values[0]} gives several values. Add -m for a sweep.")
    HydraConfig.instance().set_config(config)  # for ${hydra:...} in an experiment
    recipe = composing.recipe_of(config)
    with composing.explained():
        path = Path(str(config.hydra.run.dir)).expanduser().absolute()
    return run_single(path, recipe, resume=False)


def _resume(loader: ConfigLoader, folder: Path, overrides: Sequence[str]) -> int:
    if any(key_of(override) in FOLDER_KEYS for override in overrides):
        print(f"What is resumed stays in its own folder, {folder}.", file=sys.stderr)
    overrides = [override for override in overrides if key_of(override) not in FOLDER_KEYS]
    if (folder / SWEEP).is_file():
        return resume_sweep(loader, folder, overrides)
    if not (folder / JOB).is_file():
        raise PisrlError(
            f"There is no job or sweep to resume in {folder}. Give the output folder that holds "
            f"its {JOB} or {SWEEP}."
        )
    stored = read_job(folder)
    if stored["domain"]["name"] == LIVE:
        raise PisrlError(
            "This job runs in your own control loop. Go on from there, with "
            f"LiveJob({str(folder)!r}, spec)."
        )
    if stored["domain"]["name"] not in NAMES and TARGET not in stored["domain"]:
        raise PisrlError(
            f"The domain of this job, {stored['domain']['name']}, was made in Python. "
            "Go on from there, with train(..., resume=True)."
        )
    return run_single(folder, composing.resumed_recipe(loader, stored, overrides), resume=True)

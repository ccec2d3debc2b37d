"""One job of a sweep, as a launcher's worker runs it."""

import sys
import traceback
from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from pisrl_torch.config.recipe import Recipe
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.commands.hints import error_text
from pisrl_torch.jobs.commands.single import train_in
from pisrl_torch.jobs.training.stopping import Interrupted, Stop
from pisrl_torch.storage.claim import read_job
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.storage.sweep_file import read_sweep

STOP_FLAG = ".stop"
ERROR = "error.txt"


def run_sweep_job(config: DictConfig) -> None:
    """It always resumes, as a scheduler may start it again, and it keeps its failure to itself."""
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
        # An exit here is the user's code's. That of a requeue comes later, as `stop` closes.
        except (Exception, SystemExit) as error:
            text = error_text(error)
            if not isinstance(error, PisrlError):
                text = f"{error!r}\n{traceback.format_exc()}"
            print(f"Job {number} failed: {text}", file=sys.stderr)
            with suppress(OSError):
                (path / ERROR).write_text(f"{text}\n", encoding="utf-8")


def ladder_has_ended(lower_rungs: list[Path]) -> bool:
    """Section 3.3: no higher sigma is tried once a run has reached `max_failures`."""
    folders = map(RunFolder, lower_rungs)
    return any(it.finished and any(run.gave_up for run in it.summary.runs) for it in folders)

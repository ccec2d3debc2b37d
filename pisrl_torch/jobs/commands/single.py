"""One job from the command line, and the commands that are printed after it."""

import re
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pisrl_torch.config.recipe import Recipe
from pisrl_torch.core.shell import command_line
from pisrl_torch.jobs.domain_keys import domain_from_keys
from pisrl_torch.jobs.training.stopping import RESUMABLE, Interrupted, Stop
from pisrl_torch.storage.claim import claimed

if TYPE_CHECKING:
    from pisrl_torch.jobs.training.result import Result

RUNS_NOTE = re.compile(r"\n\d+ of \d+ runs: (?:In the log, )?(.+)")


def train_in(path: Path, recipe: Recipe, resume: bool, stop: Stop) -> "Result":
    # Claimed before the slow imports, so that a job killed even that early can be resumed.
    with claimed(path, recipe.settings(), resume) as folder:
        from pisrl_torch.jobs.training.api import run_job

        options = dict(recipe.domain)
        domain = domain_from_keys(options.pop("name"), options)
        return run_job(domain, recipe, folder, stop)


@contextmanager
def _printed_warnings() -> Iterator[list[str]]:
    """Prints each once. Python repeats a warning after any library has changed its filters."""
    printed: list[str] = []
    usual = warnings.formatwarning

    def recorded(*parts: Any, **named: Any) -> str:
        if (text := usual(*parts, **named)) in printed:
            return ""
        printed.append(text)
        return text

    warnings.formatwarning = recorded
    try:
        yield printed
    finally:
        warnings.formatwarning = usual


def run_single(path: Path, recipe: Recipe, resume: bool) -> int:
    """Returns the exit status."""
    with Stop() as stop, _printed_warnings() as printed:
        try:
            result = train_in(path, recipe, resume, stop)
        except Interrupted as error:
            print(f"{error}\n{resume_hint(path)}")
            return stop.exit_status
        except Exception as error:
            if RESUMABLE in getattr(error, "__notes__", ()):
                error.add_note(resume_hint(path))
            raise
    # A note that has been printed as a warning is not printed again.
    closing = RUNS_NOTE.sub(lambda it: "" if it[1] in "".join(printed) else it[0], str(result))
    print(f"\n{closing}\n\nPolicies:  {shown(path)}/policy_<run>.safetensors")
    print(viewing_hints(path))
    return 0


def shown(path: Path) -> str:
    inside = path.is_relative_to(Path.cwd())
    return str(path.relative_to(Path.cwd()) if inside else path)


def _tool(name: str) -> str:
    """Its bare name, unless the virtual environment that holds it is not active."""
    beside = Path(sys.executable).with_name(name)
    return shown(beside) if beside.exists() and not shutil.which(name) else name


def resume_hint(folder: Path) -> str:
    by_script = Path(sys.argv[0]).name == "train.py"
    command = [sys.orig_argv[0], sys.argv[0]] if by_script else [_tool("pisrl-train")]
    return f"To go on:  {command_line([*command, f'resume={folder}'])}"


def viewing_hints(folder: Path) -> str:
    curves = command_line([_tool("tensorboard"), "--logdir", shown(folder)])
    report = command_line([_tool("pisrl-report"), shown(folder)])
    return f"Curves:    {curves}\nReport:    {report}"


def error_text(error: BaseException) -> str:
    return "\n".join([str(error), *getattr(error, "__notes__", ())])

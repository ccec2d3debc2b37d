"""Finds the policy files of an output folder."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pisrl_torch.errors import PisrlError
from pisrl_torch.policy.file import read_policy
from pisrl_torch.storage.summary import read_summary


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
            verdict = read_policy(file).verdict or {}
            if verdict.get("outcome") == "better":
                lows[run] = float(verdict.get("low") or 0.0)
    return max(lows, key=lows.__getitem__, default=None)

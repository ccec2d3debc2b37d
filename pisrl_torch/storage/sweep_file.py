"""sweep.json: what it takes to start a sweep again."""

from dataclasses import asdict, dataclass
from pathlib import Path

from pisrl_torch.core.disk import read_json, reading, write_json

VERSION = 1
SWEEP = "sweep.json"


@dataclass(frozen=True)
class SweepFile:
    overrides: list[str]
    directory: str  # the one that paths in the overrides are relative to
    jobs: list[str]  # their folders within the sweep's, in order


def write_sweep(folder: Path, sweep: SweepFile) -> None:
    write_json(folder / SWEEP, "sweep", VERSION, asdict(sweep))


def read_sweep(folder: Path) -> SweepFile:
    content = read_json(folder / SWEEP, "sweep", VERSION)
    with reading(folder / SWEEP, "sweep"):
        return SweepFile(**content)

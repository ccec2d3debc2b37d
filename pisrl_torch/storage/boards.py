"""Where a job's TensorBoard runs are. TensorBoard's legend shows their paths, and nothing else."""

import re
from contextlib import suppress
from pathlib import Path

from pisrl_torch.core.disk import write_atomically
from pisrl_torch.storage.run_folder import TENSORBOARD

LEGEND = "legend.txt"
LONGEST_LEGEND = 200  # bytes; a file's name may have 255


def name_boards(job: Path, title: str) -> None:
    """Put the runs of a job that has not started into a folder named after `title`."""
    if name := _folder_name(title):
        write_atomically(job / TENSORBOARD / LEGEND, name.encode())


def root_of(job: Path) -> Path:
    """The folder that holds `mean`, `run_0` and the others."""
    with suppress(OSError, ValueError):
        return job / TENSORBOARD / _folder_name((job / TENSORBOARD / LEGEND).read_bytes().decode())
    return job / TENSORBOARD


def _folder_name(title: str) -> str:
    """Paths shrink to their last part, and signs that some file system refuses become `_`."""
    words = (re.sub(r"=.*[/\\](?=.)", "=", word) for word in title.split())
    name = re.sub(r"[^\w=.,+\[\]-]", "_", ",".join(words))
    return name.encode()[:LONGEST_LEGEND].decode(errors="ignore").strip(".")

"""The name under which a job of a sweep appears in TensorBoard's legend.

The legend shows only the paths of runs, and scripts rely on `tensorboard/mean`. So the mean curves
are written a second time, to a folder that is named after the job's overrides.
"""

import re
from pathlib import Path

from pisrl_torch.core.disk import write_atomically
from pisrl_torch.storage.run_folder import TENSORBOARD

LEGEND = "legend.txt"
LONGEST_LEGEND = 200  # bytes; a file's name may have 255


def name_boards(job: Path, title: str) -> None:
    """Record `title`, the job's overrides, before the job starts."""
    if name := _folder_name(title):
        write_atomically(job / TENSORBOARD / LEGEND, name.encode())


def legend_name(job: Path) -> str:
    """The folder's name within `tensorboard/`, or "" if the job is not part of a sweep."""
    try:
        return _folder_name((job / TENSORBOARD / LEGEND).read_bytes().decode())
    except (OSError, ValueError):
        return ""


def _folder_name(title: str) -> str:
    """Paths shrink to their last part, and signs that some file system refuses become `_`."""
    words = (re.sub(r"=.*[/\\](?=.)", "=", word) for word in title.split())
    name = re.sub(r"[^\w=.,+\[\]-]", "_", ",".join(words))
    return name.encode()[:LONGEST_LEGEND].decode(errors="ignore").strip(".")

"""A job's main pictures, for TensorBoard's Images tab."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.report import pictures, style
from pisrl_torch.report.changes import what_changed
from pisrl_torch.report.jobs import sort_into_systems
from pisrl_torch.storage.run_folder import RunFolder


def add_pictures(folder: Path, add_image: Callable[[str, NDArray[np.uint8]], object]) -> None:
    """Calls `add_image` with a tag and pixels [height, width, 3] for each picture."""
    (system,) = sort_into_systems([RunFolder(folder)])
    (job,) = system.jobs
    changes = what_changed(job)
    for picture in (
        *(changes.pictures if changes else ()),
        *pictures.curve_pictures(system),
        *pictures.step_pictures(job),
        *pictures.known_space_pictures(job),
    ):
        add_image(f"pictures/{picture.name}", style.pixels(picture.figure))

"""Which rows of a case base differ from what an index holds."""

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.int64]


def changed_rows(known: Rows, serials: Rows) -> tuple[Rows, Rows]:
    """The rows to drop and the rows to take in, to get from the `known` serials to `serials`."""
    shared = min(len(serials), len(known))
    changed = np.flatnonzero(serials[:shared] != known[:shared])
    return (
        np.concatenate([changed, np.arange(shared, len(known))]),
        np.concatenate([changed, np.arange(shared, len(serials))]),
    )

"""Numba compilation with a disk cache that notices edits in other files."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def compile_cached(function: Callable[..., Any], *sources: Any) -> Callable[..., Any]:
    """Compile `function`, which calls code from the modules or functions in `sources`.

    Numba checks only the function's own file, so a digest of the others goes into its name. That
    also keeps apart the closures that one factory makes for different domains.
    """
    digest = hashlib.sha256()
    for source in sources:
        digest.update(Path(inspect.getfile(source)).read_bytes())
    function.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:16]}"
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)

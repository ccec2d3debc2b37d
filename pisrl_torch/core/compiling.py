"""Numba compilation with a disk cache that notices edits in other files."""

import hashlib
import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def compile_cached(
    function: Callable[..., Any], *sources: Any, allocates: bool = True
) -> Callable[..., Any]:
    """Compile `function`, which calls code from the modules or functions in `sources`.

    Numba checks only the function's own file, so a digest of the others goes into its name. That
    also keeps apart the closures that one factory makes for different domains. A function that
    makes no arrays can do without reference counts, which are slow in a tight loop.

    Never ask for `fastmath`: fresh code and code from the cache would then round differently.
    """
    digest = hashlib.sha256()
    for source in sources:
        digest.update(Path(inspect.getfile(source)).read_bytes())
    function.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:16]}"
    jit = partial(numba.njit, nogil=True, error_model="numpy", _nrt=allocates)
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # no folder can be written, as in a container: compile at each start
        return jit(cache=False)(function)


def kernel(function: Function) -> Function:
    """Mark a function that only compiled code calls, and that makes no arrays."""
    return register_jitable(error_model="numpy", _nrt=False)(function)


def inlined_kernel(function: Function) -> Function:
    """A `kernel` for the hot path, where passing its many arrays would cost more than its work."""
    return register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)

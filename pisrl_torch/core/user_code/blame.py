"""Errors that point into the user's own code."""

import inspect
import os
import sysconfig
import traceback
from functools import partial
from pathlib import Path
from typing import Any

from pisrl_torch.errors import PisrlError

_OURS = f"{Path(__file__).parents[2]}{os.sep}"
_LIBRARIES = ("<", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


def blame(error: Exception, who: str, when: str = "") -> PisrlError:
    """`error` in one message, with the deepest line that is not a library's."""
    frames = traceback.extract_tb(error.__traceback__)
    frames = traceback.StackSummary.from_list(
        [frame for frame in frames if not frame.filename.startswith(_OURS)]
    )
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    message = f"{who} raised {type(error).__name__}{' ' * bool(when)}{when}: {error}"
    if frames and not isinstance(error, SyntaxError):  # whose text already names its line
        frame = (own or frames)[-1]
        message += f"\n  {frame.filename}, line {frame.lineno}, in {frame.name}\n    {frame.line}"
    return PisrlError(message)


def defined_at(code: Any) -> str:
    """' See FILE, line N.' for a function, method or callable object, where that is known."""
    if isinstance(code, partial):  # one of our wrappers around the user's code
        code = code.args[0] if code.args and callable(code.args[0]) else code.func
    function = code if inspect.isroutine(code) else type(code).__call__
    compiled = getattr(inspect.unwrap(function), "__code__", None)
    if compiled is None or compiled.co_filename.startswith(_OURS):
        return ""
    return f" See {compiled.co_filename}, line {compiled.co_firstlineno}."

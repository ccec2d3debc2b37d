"""Clips an action's correction to `Bounds`: first its rate, then its size.

The action's own bounds come after both. `last` is the step before's correction as applied: the
float32 difference of the action and the teacher's.
"""

import numpy as np
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.policy.definition import Bounds
from pisrl_torch.policy.kinds.forms import Piece


def as_matrix(bounds: Bounds) -> Array:
    """[(size, rate), action] float64"""
    return np.array([bounds.size, bounds.rate], np.float64)


@inlined_kernel
def clip_to_bounds(action: float, teacher: float, last: float, size: float, rate: float) -> float:
    action = min(max(action, teacher + (last - rate)), teacher + (last + rate))
    return min(max(action, teacher - size), teacher + size)


def in_torch(action: Tensor, teacher: Tensor, last: Tensor, size: Tensor, rate: Tensor) -> Tensor:
    action = action.clamp(teacher + (last - rate), teacher + (last + rate))
    return action.clamp(teacher - size, teacher + size)


ONNX_RATE = """
    last = Cast <to = 11> (last_correction)
    fallen = Sub (last, max_rate)
    risen = Add (last, max_rate)
    slow_low = Add (teacher, fallen)
    slow_high = Add (teacher, risen)
    slow_above = Max (chosen, slow_low)
    slow = Min (slow_above, slow_high)
"""

ONNX_SIZE = """
    small_low = Sub (teacher, max_size)
    small_high = Add (teacher, max_size)
    small_above = Max (slow, small_low)
    bounded = Min (small_above, small_high)
"""


def in_onnx(bounds: Bounds | None) -> Piece:
    """From `chosen` to `bounded`, each [batch, action]."""
    if bounds is None:
        return Piece("bounded = Identity (chosen)")
    size, rate = as_matrix(bounds)
    if not bounds.has_rate:
        return Piece(f"slow = Identity (chosen) {ONNX_SIZE}", {"max_size": size})
    return Piece(ONNX_RATE + ONNX_SIZE, {"max_size": size, "max_rate": rate})


C_RATE = """\
        value = pisrl_clip(value, teacher[j] + (state->correction[j] - pisrl_max_rate[j]),
                           teacher[j] + (state->correction[j] + pisrl_max_rate[j]));
"""

C_SIZE = """\
        value = pisrl_clip(value, teacher[j] - pisrl_max_size[j], teacher[j] + pisrl_max_size[j]);
"""


def in_c(bounds: Bounds | None) -> Piece:
    """Statements that clip `value`, which is action `j`."""
    if bounds is None:
        return Piece("")
    size, rate = as_matrix(bounds)
    if not bounds.has_rate:
        return Piece(C_SIZE, {"max_size": size})
    return Piece(C_RATE + C_SIZE, {"max_size": size, "max_rate": rate})

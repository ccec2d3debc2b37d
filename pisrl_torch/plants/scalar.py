"""Lets one function of per-component values run on [batch] tensors and, in Numba, on scalars.

Mark such a function `@portable`. It may use arithmetic, comparisons, `abs`, `&`, `|`, `~`, loops
of fixed length, tuples, other portable functions and the torch functions below. It must not branch
on a value: use `torch.where`, with at least one of its two choices a tensor to stay in float64.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from numba.extending import overload, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def portable(function: Function) -> Function:
    return register_jitable(error_model="numpy", forceinline=True)(function)


def _overload_unary(tensor_form: Callable[..., Any], scalar_form: Callable[[float], float]) -> None:
    overload(tensor_form)(lambda x: lambda x: scalar_form(x))


for _name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt"):
    _overload_unary(getattr(torch, _name), getattr(math, _name))

overload(torch.atan2)(lambda y, x: lambda y, x: math.atan2(y, x))
overload(torch.minimum)(lambda a, b: lambda a, b: min(a, b))
overload(torch.maximum)(lambda a, b: lambda a, b: max(a, b))
overload(torch.clamp)(lambda x, low, high: lambda x, low, high: min(max(x, low), high))
overload(torch.where)(lambda test, yes, no: lambda test, yes, no: yes if test else no)
overload(torch.zeros_like)(lambda x: lambda x: 0.0)

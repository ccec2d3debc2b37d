"""The systems to learn on. Importing this package loads neither torch nor Numba."""

import difflib
import importlib
import inspect
import math
from collections.abc import Collection
from numbers import Real
from typing import TYPE_CHECKING, Any

from pisrl_torch.errors import PisrlError

if TYPE_CHECKING:
    from pisrl_torch.plants.equations import EquationDomain

BUILT_IN = ("car_parking", "pole_balancing", "helicopter", "simba")


def make_domain(name: str, /, **options: Any) -> "EquationDomain":
    """A built-in domain, for `train`.

    name: car_parking, pole_balancing, helicopter or simba.
    options: `noise` scales all noise. The car also has `action_noise` and `lanes`, and the
        helicopter `wind`. docs/domains.md describes them.
    """
    if name not in BUILT_IN:
        raise PisrlError(f"Unknown domain {name!r}. {_advice(str(name), BUILT_IN)}")
    make = importlib.import_module(f"{__name__}.{name}").make
    known = inspect.signature(make).parameters
    for option, value in options.items():
        if option not in known:
            raise PisrlError(f"Domain {name} has no option {option!r}. {_advice(option, known)}")
        if option.endswith("noise"):
            _check_noise(option, value)
    domain = make(**options)
    domain.options = {key: _plain(options.get(key, it.default)) for key, it in known.items()}
    return domain


def _plain(value: Any) -> str | float | list[float]:
    if isinstance(value, str):
        return value
    return float(value) if isinstance(value, Real) else [float(number) for number in value]


def _advice(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word, choices, n=1)
    close = close or [choice for choice in choices if word and choice.startswith(word.lower())]
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Choose from {', '.join(choices)}."


def _check_noise(option: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise PisrlError(
            f"{option} must be a finite number, 0 or more, but is {value!r}. "
            "Give 0 to turn the noise off, or leave it out for the standard amount."
        )

"""Checks on single settings, with messages that say how to mend them."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from pisrl_torch.errors import PisrlError


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A hint at the closest choice, ignoring case and any prefix such as `tank.`, or else ""."""
    by_word = {
        it: whole for whole in choices for it in (whole.lower().rpartition(".")[2], whole.lower())
    }
    close = difflib.get_close_matches(word.lower(), by_word, n=1)
    return f" Did you mean {by_word[close[0]]}?" if close else ""


def check_choice(key: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        hint = did_you_mean(str(value), choices)
        raise PisrlError(f"{key}={value} is not known.{hint} Choose from: {', '.join(choices)}.")


def check_key(key: str, known: Iterable[str]) -> None:
    known = list(known)
    if key not in known:
        raise PisrlError(
            f"There is no setting {key}.{did_you_mean(key, known)} To list those of a domain and "
            "an algorithm, give the two with --help."
        )


def check_count(key: str, value: object, least: int, or_auto: bool = False) -> None:
    if or_auto and value == "auto":
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        wanted = f"a whole number of at least {least}" + (", or auto" if or_auto else "")
        raise PisrlError(f"{key}={value} is not allowed. Give {wanted}.")


def check_number(
    key: str,
    value: object,
    least: float = 0.0,
    most: float = math.inf,
    above: bool = False,
    or_auto: bool = False,
) -> None:
    """With `above`, `least` itself is not allowed."""
    if or_auto and value == "auto":
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and least <= number <= most) or (above and number == least):
        wanted = f"a number {'above' if above else 'of at least'} {least:g}"
        wanted += f" and at most {most:g}" if math.isfinite(most) else ""
        raise PisrlError(f"{key}={value} is not allowed. Give {wanted}{', or auto' * or_auto}.")


def check_switch(key: str, value: object) -> None:
    if not isinstance(value, bool):
        raise PisrlError(f"{key}={value} is not allowed. Give true or false.")


def check_type(key: str, value: object, kind: Any, wanted: str) -> None:
    """`wanted` describes `kind` to the user."""
    if not isinstance(value, kind):
        raise PisrlError(f"{key} must be {wanted}, not {value!r:.200}.")

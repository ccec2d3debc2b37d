"""Makes the domain that a saved policy was trained on."""

from collections.abc import Mapping
from typing import Any

from pisrl_torch.config.recipe import dotted
from pisrl_torch.core.user_code import references
from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.domain_keys import NAMES, OWN_SYSTEMS, TARGET, domain_from_keys
from pisrl_torch.plants.base import Domain

KEYWORD_KEYS = ("kwargs", "teacher_kwargs", "parameters")
# An FMU's names may hold dots. A change to one member of these leaves the others as they were.
NAMED_KEYS = (
    *("teacher", "teacher_kwargs", "teacher_variables"),
    *("actions", "track", "parameters", "disturbances", "limits"),
)


def named_domain(reference: str) -> Domain:
    """The domain that `file.py:name` is, or makes when it is called."""
    found = references.load(reference, "--domain")
    try:
        domain = found() if callable(found) else found
    except PisrlError:
        raise
    except Exception as error:
        raise blame(error, f"--domain {reference}") from error
    if not isinstance(domain, Domain):
        raise PisrlError(
            f"--domain {reference} gave a {type(domain).__name__}. Name a Domain, or a class or "
            "function that makes one."
        )
    return domain


def recorded_domain(recorded: Any, changes: Mapping[str, Any], trust_code: bool) -> Domain:
    """The domain whose `domain.*` keys a policy file `recorded`, with the user's `changes`."""
    keys = dict(recorded) if isinstance(recorded, dict) else {}
    if changes.get("name", keys.get("name")) != keys.get("name"):
        keys = {}
    if changes.keys() & {"id", "entry_point"}:  # either one replaces the other
        keys |= {"id": None, "entry_point": None}
    name = {**keys, **changes}.get("name")
    if TARGET in keys and not trust_code:
        raise PisrlError(
            f"The policy file names code that scoring it would run: {keys[TARGET]!r}. If you trust "
            "where the file came from, add --trust-code. Or give --domain file.py:name."
        )
    if name in OWN_SYSTEMS and not trust_code:
        _refuse_recorded_code(keys, changes)
    options = {key: value for key, value in {**keys, **changes}.items() if key != "name"}
    merged, flat = (NAMED_KEYS, dotted) if name == "fmu" else ((*KEYWORD_KEYS, "limits"), dict)
    for key in merged:
        if isinstance(keys.get(key), dict) and isinstance(changes.get(key), dict):
            options[key] = flat(keys[key]) | flat(changes[key])
    if name not in NAMES and "name" not in changes and TARGET not in options:
        raise PisrlError(
            f"The policy's domain, {name!r}, cannot be made from its file. Name a function that "
            "makes it, as --domain file.py:name."
        )
    return domain_from_keys(str(name), options)


def _refuse_recorded_code(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    code = references.named_code(keys)
    named = {f"domain.{key}": it for key, it in code.items() if key not in changes}
    if keys.get("teacher_method") is not None and "teacher_method" not in changes:
        named["domain.teacher_method"] = keys["teacher_method"]
    # An environment or teacher may take the text in a keyword for a module or a file to load.
    for group in KEYWORD_KEYS:
        kwargs, changed = keys.get(group), changes.get(group, {})
        for key, value in kwargs.items() if isinstance(kwargs, dict) else ():
            if _holds_text(value) and isinstance(changed, dict) and key not in changed:
                named[f"domain.{group}.{key}"] = value
    if named:
        listed = "".join(f"\n  {f'{key}={it}'!r}" for key, it in named.items())
        raise PisrlError(
            f"The policy file names code that scoring it would run:{listed}\n"
            "If you trust where the file came from, add --trust-code. Or give these keys yourself."
        )


def _holds_text(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str)

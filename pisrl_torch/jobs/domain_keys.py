"""Any domain from its name and its `domain.*` keys. Torch loads only when one is made."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pisrl_torch.config.checks import check_choice
from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.core.user_code.references import absolute, load
from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains import BUILT_IN, make_domain

if TYPE_CHECKING:
    from pisrl_torch.plants.base import Domain

OWN_SYSTEMS = ("gym", "fmu")  # their keys name the user's code
NAMES = (*BUILT_IN, *OWN_SYSTEMS)
TARGET = "_target_"  # Hydra's key for what makes an object; such a domain may have any name


def domain_from_keys(name: str, options: Mapping[str, Any]) -> "Domain":
    if TARGET in options:
        return instantiate_domain(options)
    if name not in OWN_SYSTEMS:
        return make_domain(name, **options)
    from pisrl_torch.plants.fmu.domain import FmuDomain
    from pisrl_torch.plants.gym.domain import GymDomain

    kind = FmuDomain if name == "fmu" else GymDomain
    for key in options:
        check_choice("domain option", key, inspect.signature(kind).parameters)
    domain = kind(**options)
    domain.from_keys = True
    return domain


def target_reference(target: object) -> str:
    """Hydra's `package.Class`, or any reference to code, in a form that holds in any folder."""
    module, dot, name = str(target).rpartition(".")
    return absolute(str(target) if ":" in name or name == "py" or not dot else f"{module}:{name}")


def keys_of_target(target: str) -> dict[str, Any]:
    """The config of a domain that `target` makes: its keywords, where YAML holds their defaults."""
    keys: dict[str, Any] = {TARGET: target_reference(target)}
    for name, it in inspect.signature(_maker(target)).parameters.items():
        if it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY) and name != "name":
            if it.default is it.empty:
                keys[name] = "???"
            elif isinstance(it.default, bool | int | float | str | None):
                keys[name] = it.default
    return keys


def _maker(target: object) -> Any:
    found = load(target_reference(target), "domain")
    return found if callable(found) else lambda: found


def instantiate_domain(options: Mapping[str, Any]) -> "Domain":
    from hydra.utils import instantiate

    from pisrl_torch.plants.base import Domain

    who, maker = f"domain={options[TARGET]}", _maker(options[TARGET])
    try:
        keywords = {key: it for key, it in options.items() if key != TARGET}
        domain = maker(**instantiate(keywords, _convert_="all"))  # each may have a _target_ too
    except PisrlError:
        raise
    except Exception as error:
        raise blame(error, who) from error
    if not isinstance(domain, Domain):
        raise PisrlError(
            f"{who} gave a {type(domain).__name__}. Name a Domain's class, or a function that "
            "makes one. A Gymnasium environment takes domain=gym domain.entry_point=FILE.py:NAME."
        )
    return domain

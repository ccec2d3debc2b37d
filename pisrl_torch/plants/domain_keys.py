"""Any domain from its name and its `domain.*` keys. Torch loads only when one is made."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pisrl_torch.config.checks import check_choice
from pisrl_torch.paper.domains import BUILT_IN, make_domain

if TYPE_CHECKING:
    from pisrl_torch.plants.base import Domain

OWN_SYSTEMS = ("gym", "fmu")  # their keys name the user's code
NAMES = (*BUILT_IN, *OWN_SYSTEMS)


def domain_from_keys(name: str, options: Mapping[str, Any]) -> "Domain":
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

"""Safe policy improvement from a teacher: PI-SRL and its successors.

Importing the package registers its Gymnasium ids. Torch loads when a name that needs it is used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pisrl_torch.config.algorithms import (
    EvolutionaryOptions,
    Ib1Options,
    LiteralOptions,
    PisrlOptions,
    PlusOptions,
    RiskSensitiveOptions,
)
from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.config.training import Config
from pisrl_torch.errors import PisrlError
from pisrl_torch.moved import forward_old_imports
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.paper.domains.registration import register

if TYPE_CHECKING:
    from pisrl_torch.deploy.loaded import load_policy
    from pisrl_torch.jobs.live.job import LiveJob
    from pisrl_torch.jobs.training.api import train
    from pisrl_torch.jobs.training.result import Result
    from pisrl_torch.plants.base import BatchedEnv, Defaults, Domain, Spec, Transition
    from pisrl_torch.plants.fmu.domain import FmuDomain
    from pisrl_torch.plants.gym.domain import GymDomain

__version__ = "0.1.0"

__all__ = [
    "BatchedEnv",
    "Config",
    "Defaults",
    "Domain",
    "EvolutionaryOptions",
    "FmuDomain",
    "GymDomain",
    "Ib1Options",
    "LiteralOptions",
    "LiveJob",
    "PisrlError",
    "PisrlOptions",
    "PlusOptions",
    "Result",
    "RetuneOptions",
    "RiskSensitiveOptions",
    "Spec",
    "Transition",
    "load_policy",
    "make_domain",
    "train",
]

_LAZY = {
    "FmuDomain": "plants.fmu.domain",
    "GymDomain": "plants.gym.domain",
    "LiveJob": "jobs.live.job",
    "load_policy": "deploy.loaded",
    "train": "jobs.training.api",
    "Result": "jobs.training.result",
    **dict.fromkeys(("BatchedEnv", "Defaults", "Domain", "Spec", "Transition"), "plants.base"),
}

if not TYPE_CHECKING:  # or a type checker would take any misspelt name for a lazy one

    def __getattr__(name: str) -> Any:
        if name == "domains":  # it was there without an import of its own
            return importlib.import_module(f"{__name__}.domains")
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register()
forward_old_imports()

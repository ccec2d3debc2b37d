"""What the options of all algorithms share."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from pisrl_torch.config.checks import check_switch
from pisrl_torch.core.state import check_same_source

OPTIONS: dict[str, type["Options"]] = {}  # all that have been imported, by name


@dataclass(frozen=True, kw_only=True)
class Options:
    """An algorithm's own settings: the `algorithm.*` keys."""

    name: ClassVar[str]
    # The learner's class, or module:class, which is imported only when training starts.
    learner: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        if isinstance(name := vars(cls).get("name"), str):
            check_same_source(name, OPTIONS.get(name, cls), cls)
            OPTIONS[name] = cls

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type in (bool, "bool"):
                check_switch(f"algorithm.{field.name}", getattr(self, field.name))

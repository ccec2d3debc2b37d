"""What the options of all algorithms share."""

from dataclasses import dataclass, fields
from typing import ClassVar

from pisrl_torch.config.checks import check_switch


@dataclass(frozen=True, kw_only=True)
class Options:
    """An algorithm's own settings: the `algorithm.*` keys."""

    name: ClassVar[str]
    learner: ClassVar[str]  # module:class, imported only when training starts

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type is bool:
                check_switch(f"algorithm.{field.name}", getattr(self, field.name))

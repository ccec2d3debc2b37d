"""A policy as data: its kinds, its case base, its guard's tables and its file."""

from typing import TYPE_CHECKING, Any

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """This was a module when it was released. Torch loads only if one of its names is used."""
        if name not in ("Bounds", "Kind", "Policy", "TEACHER"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from pisrl_torch.policy import definition

        return getattr(definition, name)

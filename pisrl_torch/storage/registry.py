"""`@stored`, for classes whose state is still changing and has never been released."""

from collections.abc import Mapping
from typing import Any

from pisrl_torch.state import Class, Layout, _held, layout_of, register


class _Unlisted(Layout):
    def entries_of(self, instance: Any) -> dict[str, Any]:
        return _held(instance)

    def attributes_from(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        return {**self.added, **entries}


def stored(cls: Class) -> Class:
    """Saves whatever attributes `cls` has, unchecked. Replace it by `saved_as` before a release."""
    base = layout_of(cls.__mro__[1])
    register(_Unlisted(cls.__name__, cls, {}, base.added if base else {}))
    return cls

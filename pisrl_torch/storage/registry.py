"""`@stored`, for classes whose state is still changing and has never been released."""

from collections.abc import Mapping
from typing import Any

from pisrl_torch.state import Class, Layout, _held, register


class _Unlisted(Layout):
    def entries_of(self, instance: Any) -> dict[str, Any]:
        return _held(instance)

    def attributes_from(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        return dict(entries)


def stored(cls: Class) -> Class:
    """Saves whatever attributes `cls` has, unchecked. Replace it by `saved_as` before a release."""
    register(_Unlisted(cls.__name__, cls, {}, {}))
    return cls

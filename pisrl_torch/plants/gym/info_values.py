"""Values of `info` that learners see, read alike in training and by a loaded policy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pisrl_torch.plants.gym.spaces import flatten


class InfoValue(NamedTuple):
    key: str
    size: int
    stand_in: float | None  # for the first observation, if the info of reset() lacks the key

    @classmethod
    def from_plain(cls, key: Any, size: Any, stand_in: Any) -> "InfoValue":
        return cls(str(key), int(size), None if stand_in is None else float(stand_in))

    def read(self, info: Mapping[str, Any], at_reset: bool) -> Any:
        """A number or [size] numbers. Raises KeyError, TypeError or ValueError."""
        if at_reset and self.stand_in is not None and self.key not in info:
            return self.stand_in
        value = info[self.key]
        if self.size == 1 and isinstance(value, float | int):
            return value
        numbers = flatten(value)
        if numbers.dtype.kind not in "fiub" or numbers.size != self.size:
            raise ValueError(f"{self.key} is {value!r:.60}")
        return numbers

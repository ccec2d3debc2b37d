"""Whether values still stand where they stood when something was learned from them."""

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec


def check_same_order(stored: Spec, given: Spec, source: str) -> None:
    """A value may get a new name, but no name may move. `source` is what holds `stored`."""
    for key in ("observation_names", "action_names"):
        then, now = getattr(stored, key), getattr(given, key)
        for old, new in zip(then, now, strict=False):
            if new != old and new in then:
                raise PisrlError(
                    f"{source} has {key} {list(then)}, but now they are {list(now)}, with {new!r} "
                    "in another place. Values go by position, so what was learned would apply to "
                    "the wrong one. Give the values and their names in the earlier order, or "
                    "start a new job from the teacher."
                )

"""What a job may start from besides its teacher: a log of control, and a saved policy."""

import warnings
from pathlib import Path

from numpy.typing import ArrayLike

from pisrl_torch.config.recipe import Recipe
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.logs.demonstrations import Demonstrations
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.file import read_policy

# Observations [rows, observation] and actions [rows, action], then perhaps rewards [rows], then
# perhaps a label [rows] that changes with the episode.
Arrays = tuple[ArrayLike, ...]


def load_demos(
    recipe: Recipe, spec: Spec, arrays: Arrays | None, dt: float | None = None
) -> Demonstrations | None:
    """`dt` is the plant's sample time in seconds, where it is known."""
    if arrays is None and recipe.demos is None:
        return None
    from pisrl_torch.plants.logs.reading import (
        demos_from_arrays,  # slow to import
        read_demos,  # slow to import
    )

    if arrays is not None:
        log = demos_from_arrays(arrays, spec)
    else:
        columns = recipe.demo_observations, recipe.demo_actions
        log = read_demos(
            str(recipe.demos), spec, *columns, recipe.demo_rewards, recipe.demo_episodes, dt=dt
        )
    for remark in log.unsaid:
        warnings.warn(f"demos{f'={recipe.demos}' * (arrays is None)}: {remark}", stacklevel=2)
    log.trusted = recipe.trust_demos
    return log


def load_start(recipe: Recipe, spec: Spec) -> Policy | None:
    if recipe.start_from is None:
        return None
    path = Path(recipe.start_from)
    if path.is_dir():
        raise PisrlError(
            f"start_from={path} is a folder. Name one of its policy_<run>.safetensors files, "
            "or go on with its job through resume."
        )
    policy, trained, _ = read_policy(path)
    sizes = [(it.observation_size, it.action_size) for it in (trained, spec)]
    if sizes[0] != sizes[1]:
        raise PisrlError(
            f"start_from={path} has (observations, actions) of sizes {sizes[0]}, but this domain "
            f"has {sizes[1]}. Give a policy that was trained on the same system."
        )
    check_same_order(trained, spec, f"start_from={path}")
    return None if policy.kind == Kind.TEACHER else policy  # every job starts from the teacher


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

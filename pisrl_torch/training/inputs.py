"""What a job may start from besides its teacher: a log of control, and a saved policy."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

from pisrl_torch.config.recipe import Recipe
from pisrl_torch.domains.base import Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.learners.base import Demonstrations
from pisrl_torch.policy import Kind, Policy
from pisrl_torch.storage.policy_file import read_policy

Arrays = tuple[ArrayLike, ArrayLike]  # observations [rows, observation], actions [rows, action]


def load_demos(recipe: Recipe, spec: Spec, arrays: Arrays | None) -> Demonstrations | None:
    if arrays is not None:
        return _from_arrays(arrays, spec)
    if recipe.demos is None:
        return None
    from pisrl_torch.logs.reading import read_demos  # its reader is slow to import

    return read_demos(Path(recipe.demos), spec, recipe.demo_observations, recipe.demo_actions)


def _from_arrays(arrays: Arrays, spec: Spec) -> Demonstrations:
    wanted = PisrlError(
        "demos must be a file, or a pair of finite arrays: observations "
        f"[rows, {spec.observation_size}] and actions [rows, {spec.action_size}]."
    )
    try:
        seen, done = (torch.from_numpy(np.asarray(array).astype(np.float32)) for array in arrays)
        shapes = (len(seen), spec.observation_size), (len(seen), spec.action_size)
    except (TypeError, ValueError) as error:
        raise wanted from error
    if (seen.shape, done.shape) != shapes or not (seen.isfinite().all() and done.isfinite().all()):
        raise wanted
    low, high = torch.tensor([spec.action_low, spec.action_high], dtype=torch.float32)
    return Demonstrations(seen, done.clamp(low, high))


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
    return None if policy.kind == Kind.TEACHER else policy  # every job starts from the teacher

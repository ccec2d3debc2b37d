"""Checks what a live job is opened with, and fills in what was left open."""

import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.checks import check_count, check_switch
from pisrl_torch.config.recipe import Recipe
from pisrl_torch.config.training import Config
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.live import LIVE
from pisrl_torch.plants.base import Spec
from pisrl_torch.storage.claim import read_job
from pisrl_torch.storage.run_folder import JOB

USUAL_STEPS, FEWEST_USUAL_EPISODES = 50_000, 30
TEACHER_KEYS = ("teacher", "gains", "dt")
NOT_INHERITED = ("checkpoint_seconds", "progress", "pictures")


def choose_recipe(
    folder: Path,
    spec: Spec,
    config: Config | None,
    continuous: bool,
    inputs: dict[str, Any],
    teacher: dict[str, Any],
) -> Recipe:
    """A job that exists keeps every setting that is left at its default.

    `inputs` are the recipe's fields for a log and for a policy to start from. `teacher` is from
    `teacher_keys`.
    """
    if not isinstance(config, Config | None):
        raise PisrlError(f"config must be a Config, such as Config(steps=50_000), not {config!r}.")
    check_switch("continuous", continuous)
    if config is not None and config.runs not in (1, Config.runs):
        raise PisrlError(f"A control loop plays one run, not runs={config.runs}. Leave runs out.")
    if config is not None and config.device != "cpu":
        raise PisrlError(f"A live job runs on the CPU, not device={config.device}. Leave it out.")
    if (folder / JOB).exists():
        stored = Recipe.from_settings(read_job(folder))
        if stored.domain["name"] != LIVE:
            raise PisrlError(
                f"{folder} holds a job of train, on {stored.domain['name']}. Choose another "
                "folder; start_from can name one of its policies."
            )
        config = stored.config if config is None else _over(stored.config, config)
        continuous = continuous or stored.domain.get("continuous", False)
        teacher = {key: it for key, it in stored.domain.items() if key in TEACHER_KEYS} | teacher
        inputs = {
            key: getattr(stored, key) if given is getattr(Recipe, key) else given
            for key, given in inputs.items()
        }
    elif config is None or not config.names_algorithm:
        config = config or Config()
        steps = config.steps or max(USUAL_STEPS, FEWEST_USUAL_EPISODES * spec.horizon)
        config = replace(config, algorithm=PlusOptions(), steps=steps)
    domain = {"name": LIVE, "continuous": continuous, **teacher}
    return Recipe(domain, replace(config, runs=1), **inputs)


def _over(stored: Config, given: Config) -> Config:
    default, keys = Config(), (it.name for it in fields(Config) if it.name not in NOT_INHERITED)
    left_open = (key for key in keys if getattr(given, key) == getattr(default, key))
    return replace(given, **{key: getattr(stored, key) for key in left_open})


def checked_spec(spec: Spec) -> Spec:
    """In plain types, whatever sequences and numbers it was given."""
    if not isinstance(spec, Spec):
        raise PisrlError(
            "spec must be a Spec(observation_size, action_low, action_high, horizon), "
            f"not {spec!r}."
        )
    check_count("spec.observation_size", spec.observation_size, 1)
    check_count("spec.horizon", spec.horizon, 1)
    size, (low, high) = int(spec.observation_size), _action_bounds(spec)
    return Spec(
        size,
        low,
        high,
        int(spec.horizon),
        tuple(_limit(limit, size) for limit in spec.limits),
        _names("observation_names", spec.observation_names, size),
        _names("action_names", spec.action_names, len(low)),
        _names("observation_units", spec.observation_units, size),
        _names("action_units", spec.action_units, len(low)),
    )


def _action_bounds(spec: Spec) -> tuple[tuple[float, ...], tuple[float, ...]]:
    try:
        low, high = np.array([np.ravel(spec.action_low), np.ravel(spec.action_high)], float)
    except (TypeError, ValueError):
        low = high = np.empty(0)
    if not (len(low) and np.isfinite([low, high]).all() and (low < high).all()):
        raise PisrlError(
            f"spec has action_low={spec.action_low} and action_high={spec.action_high}. Give a "
            "finite low and a larger finite high for each action."
        )
    return tuple(low.tolist()), tuple(high.tolist())


def _limit(limit: Any, size: int) -> tuple[int, float | None, float | None]:
    try:
        position, low, high = limit
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
        if position in range(size) and low < high:
            return (
                int(position),
                None if math.isinf(low) else low,
                None if math.isinf(high) else high,
            )
    except (TypeError, ValueError):
        pass
    raise PisrlError(
        f"spec.limits holds {limit!r}. Give each limit as (position, low, high), with a position "
        f"from 0 to {size - 1} and None for an open side."
    )


def _names(key: str, given: Any, count: int) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) not in (0, count):
        what = key.rpartition("_")[2]
        raise PisrlError(f"spec.{key} has {len(names)} {what}. Give {count}, or none.")
    return names

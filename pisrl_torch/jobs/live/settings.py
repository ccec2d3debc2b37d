"""Checks what a live job is opened with: its settings, its spec and its teacher."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.checks import check_count, check_number, check_switch, check_type
from pisrl_torch.config.recipe import Recipe, plain
from pisrl_torch.config.training import Config
from pisrl_torch.control.blocks import Blocks, RunningBlocks
from pisrl_torch.control.tuning import Attributes, Controller
from pisrl_torch.core.arrays import Array
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.live import LIVE
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.gym.observed import names_given
from pisrl_torch.plants.pid import read_pid_for
from pisrl_torch.plants.teachers.finding import find_teacher
from pisrl_torch.plants.teachers.gains import TunedTeacher, read_gains
from pisrl_torch.storage.claim import read_job
from pisrl_torch.storage.run_folder import JOB

DEFAULT_STEPS, MIN_DEFAULT_EPISODES = 50_000, 30
NOT_INHERITED = ("checkpoint_seconds", "progress", "pictures")


def choose_recipe(
    folder: Path, spec: Spec, config: Config | None, domain: dict[str, Any], inputs: dict[str, Any]
) -> Recipe:
    """A job that exists keeps every setting that is left at its default.

    `domain` is from `domain_keys`, and `inputs` are the recipe's other fields.
    """
    check_type("config", config, Config | None, "a Config, such as Config(steps=50_000)")
    given, default = config or Config(), Config()
    if given.runs not in (1, default.runs):
        raise PisrlError(f"A control loop plays one run, not runs={given.runs}. Leave runs out.")
    if given.device != "cpu":
        raise PisrlError(f"A live job runs on the CPU, not device={given.device}. Leave it out.")
    if (folder / JOB).exists():
        stored = Recipe.from_settings(read_job(folder))
        if stored.domain["name"] != LIVE:
            raise PisrlError(
                f"{folder} holds a job of train, on {stored.domain['name']}. Choose another "
                "folder; start_from can name one of its policies."
            )
        kept = [key for key, it in vars(given).items() if it == getattr(default, key)]
        kept = [key for key in kept if config is None or key not in NOT_INHERITED]
        given = replace(given, **{key: getattr(stored.config, key) for key in kept})
        domain = stored.domain | domain
        inputs = {
            k: getattr(stored, k) if it is getattr(Recipe, k) else it for k, it in inputs.items()
        }
    elif not given.names_algorithm:
        steps = given.steps or max(DEFAULT_STEPS, MIN_DEFAULT_EPISODES * spec.horizon)
        given = replace(given, algorithm=PlusOptions(), steps=steps)
    return Recipe({"name": LIVE, "continuous": False} | domain, replace(given, runs=1), **inputs)


def checked_spec(spec: Spec) -> Spec:
    """In plain types, whatever sequences and numbers it was given."""
    check_type("spec", spec, Spec, "a Spec(observation_size, action_low, action_high, horizon)")
    check_count("spec.observation_size", spec.observation_size, 1)
    check_count("spec.horizon", spec.horizon, 1)
    size, low, high, texts = int(spec.observation_size), np.empty(0), np.empty(0), []
    with suppress(TypeError, ValueError):
        low, high = np.array([np.ravel(spec.action_low), np.ravel(spec.action_high)], float)
    if not (len(low) and np.isfinite([low, high]).all() and (low < high).all()):
        raise PisrlError(
            f"spec has action_low={spec.action_low} and action_high={spec.action_high}. Give a "
            "finite low and a larger finite high for each action."
        )
    for what in ("names", "units"):
        for key, count in ((f"observation_{what}", size), (f"action_{what}", len(low))):
            given = getattr(spec, key)
            texts.append((given,) if isinstance(given, str) else tuple(map(str, given)))
            if len(texts[-1]) not in (0, count):
                raise PisrlError(f"spec.{key} has {len(texts[-1])} {what}. Give {count}, or none.")
    limits = tuple(_limit(limit, size) for limit in spec.limits)
    return Spec(size, tuple(low.tolist()), tuple(high.tolist()), int(spec.horizon), limits, *texts)


def _limit(limit: Any, size: int) -> tuple[int, float | None, float | None]:
    with suppress(TypeError, ValueError):
        position, low, high = limit
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
        if position in range(size) and low < high:
            return (
                int(position),
                low if low > -math.inf else None,
                high if high < math.inf else None,
            )
    raise PisrlError(
        f"spec.limits holds {limit!r}. Give each limit as (position, low, high), with a position "
        f"from 0 to {size - 1} and None for an open side."
    )


def domain_keys(continuous: bool, teacher: Any, gains: Any, dt: float | None) -> dict[str, Any]:
    """Those that were given, as the recipe stores them. Code is not stored."""
    check_switch("continuous", continuous)
    if dt is not None:
        check_number("dt", dt, above=True)
    if gains and (teacher is None or isinstance(teacher, Mapping)):
        raise PisrlError("gains names attributes of code. Give that class or object as teacher.")
    pid = dict(teacher) if isinstance(teacher, Mapping) else None
    keys: dict[str, Any] = {"teacher": pid, "gains": names_given("gains", gains), "dt": dt}
    keys["continuous"] = continuous or None
    return plain({key: it for key, it in keys.items() if it is not None})


class LiveTeacher:
    """The teacher of a live job, if it was given by its gains or as code."""

    def __init__(self, keys: Mapping[str, Any], teacher: Any, spec: Spec) -> None:
        """`keys` are the recipe's domain."""
        self._spec, dt = spec, keys.get("dt")
        self.tunable: Controller | None = None
        self._code: list[TunedTeacher] = []  # with its own gains, and with new ones
        self._pid: RunningBlocks | None = None
        self._seen: Array
        if "teacher" in keys:
            loops = read_pid_for(keys["teacher"], spec, dt or 1.0, key="teacher")
            self.tunable = Blocks(tuple(loops), dt or 1.0, time_unit="s" if dt else "step")
        elif teacher is not None:
            parts = find_teacher(teacher), (spec.action_size,), dt, spec.observation_names
            self._code = [TunedTeacher(*parts) for _ in range(2)]
            controller = self._code[1].made(np.zeros(spec.observation_size, np.float32))
            self.tunable = read_gains(controller, keys["gains"]) if "gains" in keys else None
        elif "gains" in keys:
            raise PisrlError("This job tunes a controller's code. Give that again as teacher.")

    def begin(self, seamless: bool, after_retuned: bool) -> None:
        """Start an episode. After a retuned controller's, a PID takes over without a bump."""
        if not seamless:
            for teacher in self._code:
                teacher.reset([0])
        if isinstance(self.tunable, Blocks) and (after_retuned or not seamless):
            self._pid = RunningBlocks(self.tunable, self._spec.observation_size)
            self._is_new = True

    def see(self, seen: Array) -> None:
        self._seen = seen.astype(np.float32)

    def act(self, applied: Array | None) -> Array:
        """The teacher's action for what it was last shown. `applied` is the last step's."""
        last = np.full(self._spec.action_size, math.nan) if applied is None else applied
        if self._code:
            return self._code[0].ask(None, last, self._seen, self._seen)
        if self._pid is None:
            raise PisrlError("act needs teacher_action, as this job was given no teacher.")
        bumpless, self._is_new = self._is_new, False
        return self._pid.act(self._seen.astype(float), last.astype(float), bumpless)

    @property
    def tuned(self) -> Any:
        """The code as `RunningTuning` asks it, or None."""
        return self._with_gains if self._code else None

    def _with_gains(self, gains: Attributes, applied: Array) -> Array:
        return self._code[1].ask(gains, applied, self._seen, self._seen)

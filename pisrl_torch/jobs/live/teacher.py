"""The teacher of a live job, where the user hands it over by its gains or as code."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pisrl_torch.config.checks import check_number
from pisrl_torch.config.recipe import plain
from pisrl_torch.control.blocks import Blocks, RunningBlocks
from pisrl_torch.control.tuning import Attributes, Controller
from pisrl_torch.core.arrays import Array
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.gym.observed import names_given
from pisrl_torch.plants.pid import read_pid_for
from pisrl_torch.plants.teachers.finding import find_teacher
from pisrl_torch.plants.teachers.gains import TunedTeacher, read_gains


def teacher_keys(teacher: Any, gains: Sequence[str] | None, dt: float | None) -> dict[str, Any]:
    """What a job's recipe keeps of them. Code is not kept, and must be given again."""
    if dt is not None:
        check_number("dt", dt, above=True)
    if gains and (teacher is None or isinstance(teacher, Mapping)):
        raise PisrlError("gains names attributes of code. Give that class or object as teacher.")
    pid = dict(teacher) if isinstance(teacher, Mapping) else None
    keys = {"teacher": pid, "gains": names_given("gains", gains), "dt": dt}
    return plain({key: it for key, it in keys.items() if it is not None})


class LiveTeacher:
    def __init__(self, keys: Mapping[str, Any], teacher: Any, spec: Spec) -> None:
        """`keys` are from `teacher_keys`."""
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
        """After blocks have had the plant, a PID takes it back without a bump."""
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

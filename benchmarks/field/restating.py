"""Tells `retune` the gains of each system's teacher, whose actions stay what they were."""

import inspect
from typing import Any

from benchmarks.field import catalogue
from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.gains import replaced
from pisrl_torch import GymDomain
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.plants.pid import read_pid_for


class WithAttributes:
    """A teacher whose gains are constants of its module, with those constants as attributes."""

    def __init__(self, system: str, teacher: Any) -> None:
        self._module, self._names = catalogue.module(system), SYSTEMS[system].gains
        self._teacher = teacher() if inspect.isclass(teacher) else teacher
        self._act: Any = getattr(self._teacher, "act", self._teacher)
        self._reads_info = "info" in inspect.signature(self._act).parameters
        vars(self).update({name: getattr(self._module, name) for name in self._names})

    def reset(self) -> None:
        if hasattr(self._teacher, "reset"):
            self._teacher.reset()

    def act(self, observation: Any, info: Any = None) -> Any:
        with replaced(self._module, {name: getattr(self, name) for name in self._names}):
            return self._act(observation, *[info] * self._reads_info)


def tunable_domain(name: str) -> GymDomain:
    """A teacher that is plain PID loops is described by their gains, and any other by attributes.

    The described teachers differ from our PID only in how they stop winding up, so they go on
    playing the teacher's episodes themselves, as a DCS does in a live job.
    """
    system, module, domain = SYSTEMS[name], catalogue.module(name), catalogue.domain(name)
    if domain.tunable is not None:
        return domain
    if gains := getattr(module, "pid_gains", lambda *_: None)(*system.arguments):
        domain.tunable = Blocks(tuple(read_pid_for(gains, domain.spec, 1.0)), 1.0, time_unit="step")
        return domain
    if hasattr(module, system.gains[0]):
        keywords = {"system": name, "teacher": domain.teacher}
        keys = {"teacher": WithAttributes, "teacher_kwargs": keywords, "gains": system.gains}
    else:
        keys = {"gains": [f"{module.GAINS_OWNER}.{gain}" for gain in system.gains]}
    return GymDomain(**domain.options | keys)

"""How an FMU's own steps make up the controller's sample time, and when its simulation stops."""

import math
from dataclasses import dataclass

from pisrl_torch.config.checks import check_number
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.fmu.archive import Archive

MAX_STEPS = 1000  # in a sample, where the FMU's step is only a suggestion
TOLERANCE = 1e-4  # relative, as a file may round a step such as 1/30
MINUTE, DAY = 60.0, 86_400.0


@dataclass(frozen=True)
class Stepping:
    size: float  # of a communication step
    count: int  # of such steps in a sample
    note: str = ""  # why the result may depend on this choice


def choose_stepping(archive: Archive, dt: float, given: float | None = None) -> Stepping:
    """The steps in a sample of `dt`. `given` is the user's step size, which overrides the FMU's."""
    if given is not None:
        check_number("domain.step_size", given, above=True)
        if not (count := _whole_steps(dt, given)):
            raise PisrlError(
                f"domain.dt={dt:g} is no multiple of domain.step_size={given:g}. Change either."
            )
        return Stepping(dt / count, count)
    if (step := archive.internal_step or archive.step_size) is None:
        return Stepping(dt, 1)
    count = _whole_steps(dt, step)
    if count and (count <= MAX_STEPS or not archive.varies_step):
        return Stepping(dt / count, count)
    multiple = f"domain.dt={max(round(dt / step), 1) * step:.12g}"
    if archive.varies_step is False:
        raise PisrlError(
            f"{archive.name} has a fixed step of {step:g}, and the sample time {dt:g} is no "
            f"multiple of it. Give a multiple, such as {multiple}. If the plant's FMU does take "
            "another step, give that as domain.step_size."
        )
    if archive.internal_step:  # it takes any communication step, in its own fixed steps
        note = (
            f"{archive.name} advances in steps of {step:g}, so its samples are up to that far from "
            f"their time. Give a multiple of it, such as {multiple}."
        )
        return Stepping(dt, 1, "" if count else note)
    count = min(math.ceil(dt / step), MAX_STEPS)
    note = ""
    if archive.varies_step is None or dt / count > step:
        note = (
            f"{archive.name} suggests steps of {step:g}, but is stepped by {dt / count:g}. If its "
            f"result depends on the step, give {multiple} and domain.step_size={step:g}."
        )
    return Stepping(dt / count, count, note)


def stop_time(archive: Archive, stepping: Stepping, samples: int) -> float:
    """A time that an episode of `samples` does not pass.

    EnergyPlus takes whole days only. So the episode is rounded up to a multiple of the FMU's own
    experiment or, if it has none and its step is a minute or more, of a day.
    """
    duration = samples * stepping.count * stepping.size
    span = archive.duration or (DAY if stepping.size >= MINUTE else duration)
    stop = archive.start_time + math.ceil(duration / span - 1e-9) * span
    # A sum of fractional steps may pass the stop time by rounding.
    return stop if stepping.size.is_integer() else stop + stepping.size / 2


def _whole_steps(dt: float, step: float) -> int:
    """How many times `step` goes into `dt`, or 0 if there is a remainder."""
    count = round(dt / step)
    return count if math.isclose(count * step, dt, rel_tol=TOLERANCE) else 0

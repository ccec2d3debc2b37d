"""The parts of the study, in the order of their pages."""

from benchmarks.reproduce.parts import (
    ablations,
    alternatives,
    cloning,
    ladder,
    noisy_car,
    risk,
    risk_function,
    starts,
    targets,
    winds,
)

PARTS = {
    "targets": targets.PART,
    "winds": winds.PART,
    "plus_ablations": ablations.PLUS_PART,
    "sb3": alternatives.PART,
    "risk_function": risk_function.PART,
    "cloning": cloning.PART,
    "risk": risk.PART,
    "noisy_car": noisy_car.PART,
    "starts": starts.PART,
    "ladder": ladder.PART,
    "ablations": ablations.PART,
}
OURS = ("targets", "winds", "plus_ablations", "sb3")  # the others go into the manual

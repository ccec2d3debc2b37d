"""The parts of the study, in the order of the page."""

from benchmarks.reproduce.parts import (
    ablations,
    alternatives,
    cloning,
    ladder,
    noisy_car,
    risk,
    starts,
    targets,
    winds,
)

PARTS = {
    "targets": targets.PART,
    "winds": winds.PART,
    "ablations": ablations.PART,
    "sb3": alternatives.PART,
    "cloning": cloning.PART,
    "risk": risk.PART,
    "noisy_car": noisy_car.PART,
    "starts": starts.PART,
    "ladder": ladder.PART,
}
OURS = ("targets", "winds", "ablations", "sb3")  # the others test what the paper says

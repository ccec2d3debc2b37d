"""The verdict on a teacher's own episodes. Bad actions are caught as they come, in `teachers`."""

from collections.abc import Sequence
from statistics import median_low


def judge_teacher(failed: Sequence[bool], steps: Sequence[int]) -> str | None:
    """What to tell the user if the teacher itself fails. There is one entry for each episode."""
    lengths = [length for fell, length in zip(failed, steps, strict=True) if fell]
    if not lengths:
        return None
    found = (
        f"The teacher itself failed in {len(lengths)} of {len(failed)} episodes, "
        f"typically at step {median_low(lengths)}."
    )
    if 2 * len(lengths) < len(failed):
        return f"{found} Learning falls back on it, so expect failures about that often."
    return (
        f"{found} Learning falls back on it, so nothing keeps this system safe. Mend the teacher; "
        "or, if these episodes ended well, as at a goal, say what a failure is with domain.failure."
        " Or, if time was up, give that step as domain.max_steps."
    )

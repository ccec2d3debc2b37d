"""A job's curves in TensorBoard. docs/training.md lists their tags."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pisrl_torch.core.state import saved_as
from pisrl_torch.storage.episode_table import Row

MEAN, TEACHER = -2, -1  # boards that belong to no run
# The stages of a run, in their order. The teacher's part of the trial has a curve of its own.
STAGES = {"watch": 0, "clone": 1, "value": 2, "improve": 3, "trial": 4, "trial_teacher": 4}
FIGURES = ("return", "teacher_share", "cases", "updates")
TAGS = {
    "episode": tuple(f"episode/{figure}" for figure in FIGURES),
    "totals": ("episode/cumulative_failures", "speed/steps_per_second"),
    "clone": tuple(f"clone/{figure}" for figure in FIGURES[:3]),
    "improve": tuple(f"improve/{figure}" for figure in FIGURES),
    "trial": tuple(f"trial/{figure}" for figure in FIGURES[:2]),
    "trial_teacher": ("trial/teacher_return",),
}


class Point(NamedTuple):
    board: int  # a run, MEAN or TEACHER
    tags: tuple[str, ...]
    step: int
    values: Sequence[float]


@saved_as("curves", "pending watched_episodes=teacher_episodes watched_return=teacher_return")
class Curves:
    """Turns rounds of episodes into points.

    Runs leave a stage in different rounds, so a mean waits until no run can still add to it.
    """

    def __init__(self) -> None:
        self.pending: dict[str, dict[int, list[float]]] = {}  # by stage and step: count, then sums
        self.teacher_episodes, self.teacher_return = 0, 0.0

    def add_round(
        self, rows: Sequence[Row], step: int, failures: Sequence[int], seconds: float
    ) -> Iterator[Point]:
        """The points of round `step`, which took `seconds`. `failures` are each run's so far."""
        played = []
        for row in rows:
            figures = row.total_reward, row.teacher_steps / row.steps, row.cases, row.updates
            yield Point(row.run, TAGS["totals"], step, (failures[row.run], row.steps / seconds))
            if row.phase != "trial_teacher":
                played.append(figures)
                yield Point(row.run, TAGS["episode"], step, figures)
            if row.phase == "watch":
                self.teacher_episodes += 1
                self.teacher_return += row.total_reward
            elif tags := TAGS.get(row.phase):
                yield Point(row.run, tags, row.episode, figures[: len(tags)])
                waiting = self.pending.setdefault(row.phase, {})
                sums = waiting.setdefault(row.episode, [0.0] * (1 + len(tags)))
                for place, value in enumerate((1, *figures[: len(tags)])):
                    sums[place] += value
        # Runs that are over still count in the failures, and the speed is the whole job's.
        speed = sum(row.steps for row in rows) / seconds
        yield Point(MEAN, TAGS["totals"], step, (sum(failures) / len(failures), speed))
        if played:
            means = [sum(column) / len(played) for column in zip(*played, strict=True)]
            yield Point(MEAN, TAGS["episode"], step, means)
        yield from self.complete_means(rows)

    def complete_means(self, unfinished: Sequence[Row]) -> Iterator[Point]:
        """The means to which no run can add, given the latest episode of each unfinished one."""
        for stage, waiting in self.pending.items():
            reached = min((_reached(stage, row) for row in unfinished), default=math.inf)
            for step in sorted(step for step in waiting if step <= reached):
                count, *sums = waiting.pop(step)
                yield Point(MEAN, TAGS[stage], step, [total / count for total in sums])
                if self.teacher_episodes and stage != "trial_teacher":
                    level = self.teacher_return / self.teacher_episodes
                    yield Point(TEACHER, TAGS[stage][:1], step, (level,))


def in_stages(row: Row, watched: int | None) -> Row:
    """`row` with its stage for its phase, and numbered within that.

    `watched` is the number of the run's first episodes of the teacher, or None while they go on.
    """
    if row.phase == "evaluate":
        return row._replace(phase="trial")
    if row.phase != "teacher":
        return row
    if watched is None or row.episode < watched:
        return row._replace(phase="watch")
    return row._replace(phase="trial_teacher", episode=row.episode - watched)


def _reached(stage: str, row: Row) -> float:
    """The last step of `stage` that the run of `row` has certainly finished."""
    if STAGES[row.phase] != STAGES[stage]:
        return math.inf if STAGES[row.phase] > STAGES[stage] else -1
    return row.episode if row.phase == stage else -1

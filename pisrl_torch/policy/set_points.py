"""How the teacher may answer a change of set-point."""

import numpy as np

from pisrl_torch.core.arrays import Array

SET_POINT_JUMP = 0.2  # of a value's spread: a greater change of a set-point is a step


def set_point_tables(
    states: Array, set_points: Array, teacher_model: Array, jump: Array
) -> dict[str, Array]:
    """A `Watch`'s `set_point_model` and `jump`, from usual `states` [rows, observation].

    The teacher's model is fitted while set-points rest, and some never change. A controller acts
    on an error, so a set-point's effect is taken as minus that of the reading nearest to it.
    """
    size, model, jump = len(jump), np.zeros_like(teacher_model), jump.copy()
    spread = np.ptp(np.quantile(states, [0.02, 0.98], axis=0), axis=0) / 4
    readings = np.flatnonzero((set_points == 0) & (spread > 0))
    for set_point in np.flatnonzero(set_points) if len(readings) else ():
        gaps = np.abs(states[:, readings] - states[:, [set_point]])
        gaps = np.median(gaps, 0) / spread[readings]
        reading = readings[gaps.argmin()]
        on_level, *on_moves = teacher_model[1 + reading : 1 + 3 * size : size]
        model[1 + size + set_point : 1 + 3 * size : size] = np.negative(on_moves)
        if not np.ptp(states[:, set_point]):
            model[1 + set_point] = -on_level
            model[0] += on_level * states[0, set_point]
            jump[set_point] = spread[reading] * SET_POINT_JUMP
    return {"set_point_model": model, "jump": jump}

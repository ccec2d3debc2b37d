"""Turns saved episodes into the poses that player.js draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pisrl_torch.core.episode import Episode
from pisrl_torch.paper.domains import car_parking, helicopter, pole_balancing, scenes
from pisrl_torch.report import style
from pisrl_torch.report.jobs import Job
from pisrl_torch.verdict.statistics import Floats


class Stage(NamedTuple):
    """How one domain is shown."""

    poses: Callable[[Floats], Floats]  # [frames, observation] to [frames, pose]
    step_seconds: float
    stride: int  # steps a frame
    speed: int  # as a multiple of real time
    sizes: dict[str, Any]  # of what is drawn, in metres


def helicopter_poses(observations: Floats) -> Floats:
    """North, east, down, yaw and pitch. The observed position is in the body's frame."""
    vector = observations[:, 9:]
    scalar = np.sqrt(np.maximum(1 - np.square(vector).sum(axis=1), 0))
    attitude = Rotation.from_quat(np.column_stack([vector, scalar]))
    return np.hstack([attitude.apply(observations[:, 3:6]), attitude.as_euler("ZYX")[:, :2]])


STAGES: dict[str | None, Stage] = {
    "car_parking": Stage(
        lambda observations: observations,
        step_seconds=0.5,
        stride=1,
        speed=5,
        sizes={
            "area": car_parking.AREA,
            "garage": car_parking.GARAGE,
            "solids": (*car_parking.WALLS, car_parking.OBSTACLE),
            "car": (car_parking.CAR_LENGTH, car_parking.CAR_WIDTH),
        },
    ),
    "pole_balancing": Stage(
        lambda observations: observations[:, [2, 0]],
        step_seconds=pole_balancing.DT,
        stride=4,
        speed=2,
        sizes={
            "limit": pole_balancing.MAX_OFFSET,
            "cart": (scenes.CART_WIDTH, scenes.CART_HEIGHT),
            "pole": 2 * pole_balancing.POLE_HALF_LENGTH,
        },
    ),
    "helicopter": Stage(
        helicopter_poses,
        step_seconds=helicopter.DT * helicopter.SUBSTEPS,
        stride=3,
        speed=6,
        sizes={},
    ),
}


def film(job: Job, stage: Stage) -> list[dict[str, Any]] | None:
    """The teacher's episode and the learned policy's, or None if the job lacks either."""
    replays = job.replays()
    return None if replays is None else [track(episode, stage) for episode in replays]


def track(episode: Episode, stage: Stage) -> dict[str, Any]:
    """Frame i shows the state after i strides, and the last frame how the episode ended."""
    steps = np.append(np.arange(0, len(episode), stage.stride), len(episode))
    poses = stage.poses(episode.observations.double().numpy()[steps])
    by_teacher = (episode.trust.numpy() < 0.5)[np.minimum(steps, len(episode) - 1)]
    return {
        "poses": poses.round(3).tolist(),
        "teacher": "".join("01"[int(acted)] for acted in by_teacher),
        "steps": len(episode),
        "ending": f"total return {style.number(episode.total_reward)}"
        + ", failed" * episode.failed,
    }

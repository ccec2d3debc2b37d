"""The car's motion, rewards and rectangle tests."""

import math

import numpy as np
import pytest
import torch
from matplotlib.path import Path
from matplotlib.transforms import Bbox, BboxTransformTo

from pisrl_torch.paper.domains import car_parking
from pisrl_torch.paper.domains.car_parking import AREA, GARAGE, GOAL, OBSTACLE, WALLS
from pisrl_torch.paper.domains.scenes import car_corners
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan, Request
from tests.engines.engine_kit import engine


def step(state, action=0.0, noise=(0.0, 0.0)):
    inputs = (torch.tensor(each, dtype=torch.float64) for each in (state, [action], noise, [0]))
    state, *rest = car_parking.step(*inputs)
    return [each.item() for each in state], *(each.item() for each in rest)


def arrive(x, y, heading):
    """The reward, `failed` and `finished` of a straight step that ends at this pose."""
    return step((x - 0.5 * math.cos(heading), y - 0.5 * math.sin(heading), heading))[1:]


def test_first_step_at_full_lock():
    # The heading grows by tan(0.78) / 4, and the car then moves 0.5 m along the new heading.
    state, reward, failed, finished = step(car_parking.START, 1.0)
    assert state == pytest.approx([4.437026, 4.242916, 0.507315], abs=1e-6)
    assert (reward, failed, finished) == (-0.1, False, False)


def test_noise_enters_steering_and_reward_but_cannot_pass_full_lock():
    assert step(car_parking.START, 0.25, (0.25, 0.5))[:2] == (step(car_parking.START, 0.5)[0], 0.4)
    assert step(car_parking.START, 1.0, (0.3, 0.0)) == step(car_parking.START, 1.0)


def test_the_goal_is_the_centre_of_the_garage():
    assert ((GARAGE.left + GARAGE.right) / 2, (GARAGE.bottom + GARAGE.top) / 2) == GOAL


@pytest.mark.parametrize(
    ("pose", "outcome"),
    [
        ((22.5, 13.5, 0.0), (10.0, False, True)),
        ((21.7, 14.1, 0.0), (10 * (1 - 1 / math.hypot(25.5, 20)), False, True)),
        ((21.4, 13.5, 0.0), (-0.1, False, False)),  # the tail still sticks out
        ((21.6, 13.5, 0.3), (-0.1, False, False)),  # only one corner does
        ((23.6, 13.5, 0.0), (-1.0, True, False)),  # the back wall
        ((22.5, 14.4, 0.0), (-1.0, True, False)),  # the side walls
        ((22.5, 12.6, 0.0), (-1.0, True, False)),
        ((22.5, 13.5, math.pi / 2), (-1.0, True, False)),  # too long to fit across
        ((8.4, 10.0, 0.0), (-0.1, False, False)),  # nose to the obstacle
        ((8.6, 10.0, 0.0), (-1.0, True, False)),
        ((9.8, 11.7, math.pi / 4), (-0.1, False, False)),  # its corner is 0.99 m from the axis
        ((9.9, 11.6, math.pi / 4), (-1.0, True, False)),  # 0.85 m: it dents the door
        ((5.0, 0.95, 0.0), (-0.1, False, False)),
        ((5.0, 0.95, 0.1), (-1.0, True, False)),  # the tail swings into the outer wall
    ],
)
def test_outcome_of_a_pose(pose, outcome):
    assert arrive(*pose) == pytest.approx(outcome)


def test_rectangle_tests_agree_with_polygon_intersection():
    rng = np.random.default_rng(0)
    anywhere = rng.uniform((0, 0, -math.pi), (25.5, 20, math.pi), (2000, 3))
    near_the_garage = rng.normal((*GOAL, 0), (1.0, 0.5, 0.2), (500, 3))
    poses = torch.from_numpy(np.vstack([anywhere, near_the_garage]))
    zero = torch.zeros(len(poses), dtype=torch.float64)
    poses, _, failed, finished = car_parking.step(poses.unbind(1), (zero,), (zero, zero), ())

    def holds(box, corners):
        return bool(((corners >= box[:2]) & (corners <= box[2:])).all())

    for pose, collided, parked in zip(
        torch.stack(poses, 1).tolist(), failed, finished, strict=True
    ):
        corners = car_corners(*pose)
        outline = Path(np.vstack([corners, corners[:1]]), closed=True)
        hits = any(
            outline.intersects_path(Path.unit_rectangle().transformed(BboxTransformTo(box)))
            for box in (Bbox.from_extents(*each) for each in (OBSTACLE, *WALLS))
        )
        assert collided == (hits or not holds(AREA, corners)), pose
        assert parked == holds(GARAGE, corners), pose
    assert finished.sum() > 100
    assert 500 < failed.sum() < 2000


def parked_from(teacher, poses):
    state, parked, crashed = poses.double().unbind(1), False, False
    for _ in range(45):
        state, _, collided, finished = car_parking.step(state, teacher(state), (0.0, 0.0), ())
        crashed = crashed | (collided & ~torch.as_tensor(parked))
        parked = parked | finished
    return parked & ~crashed


def test_only_the_two_sided_teacher_recovers_on_the_lower_route():
    route = torch.tensor([[9.5, 6.3, 0.4], [10.9, 6.9, 0.4], [12.3, 7.4, 0.3], [13.7, 8.0, 0.4]])
    assert not parked_from(car_parking.teacher, route[:3]).any()
    assert parked_from(car_parking.two_sided_teacher, route).all()


def test_both_teachers_drive_alike_from_the_start():
    domains = (car_parking.make(lanes=lanes) for lanes in ("upper", "both"))
    upper, both = (engine(it, "torch").play([Request(0, 0, Plan(TEACHER))])[0] for it in domains)
    assert upper.observations.equal(both.observations)

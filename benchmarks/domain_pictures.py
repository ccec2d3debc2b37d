"""Draws the pictures of docs/domains.md: python -m benchmarks.domain_pictures"""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from benchmarks.controllers import car, pole
from pisrl_torch.paper.domains import helicopter, make_domain, pole_balancing, scenes
from pisrl_torch.paper.domains.gym_env import EquationGymEnv

FOLDER = Path(__file__).parents[1] / "docs" / "images"
TEACHER, BEST, OTHER = "#1a73e8", "#188038", "#e8710a"

Array = NDArray[np.float64]
Actor = Callable[[Array], ArrayLike]


def play(env: EquationGymEnv, act: Actor, seed: int) -> tuple[Array, Array]:
    """Observations [steps + 1, observation] and rewards [steps]."""
    observations, rewards, over = [env.reset(seed=seed)[0]], [], False
    while not over:
        observation, reward, terminated, truncated, _ = env.step(act(observations[-1]))
        observations.append(observation)
        rewards.append(reward)
        over = terminated or truncated
    return np.array(observations), np.array(rewards)


def unbatched(controller: Callable[[torch.Tensor], torch.Tensor]) -> Actor:
    return lambda observation: controller(torch.from_numpy(observation)[None])[0].numpy()


def car_parking_picture(env: EquationGymEnv) -> Figure:
    figure = Figure((6.4, 5.2), layout="constrained")
    axes = figure.subplots()
    scenes.draw_car_park(axes)
    for label, colour, act in (
        ("teacher", TEACHER, env.teacher),
        ("best upper route", OTHER, unbatched(car.Planner(env.domain, "upper"))),
        ("best lower route", BEST, unbatched(car.Planner(env.domain, "lower"))),
    ):
        paths = [play(env, act, seed)[0] for seed in range(10)]
        for path in paths:
            (line,) = axes.plot(path[:, 0], path[:, 1], color=colour, linewidth=0.7)
        line.set_label(label)
        x, y, heading = paths[0][len(paths[0]) // 2]
        scenes.draw_car(axes, x, y, heading, colour)
    for (x, y, heading), colour in ((paths[0][0], scenes.EDGE), (paths[0][-1], BEST)):
        scenes.draw_car(axes, x, y, heading, colour)
    axes.legend(loc="upper left")
    return figure


def pole_balancing_picture(env: EquationGymEnv) -> Figure:
    figure = Figure((7.0, 4.6), layout="constrained")
    panels = figure.subplot_mosaic([["scene", "scene"], ["position", "angle"]])
    scenes.draw_track(panels["scene"])
    panels["scene"].set_title("The two ends of the teacher's swing", fontsize="medium")
    taught = play(env, env.teacher, 0)[0][:1500]
    best = play(env, unbatched(pole.regulator(env.domain)), 0)[0][:1500]
    for step, alpha in ((taught[:, 2].argmin(), 0.4), (taught[:, 2].argmax(), 1.0)):
        scenes.draw_cart_pole(panels["scene"], taught[step, 0], taught[step, 2], TEACHER, alpha)
    seconds = np.arange(len(taught)) * pole_balancing.DT
    for label, colour, states in (("teacher", TEACHER, taught), ("regulator", BEST, best)):
        panels["position"].plot(seconds, states[:, 2], color=colour, label=label)
        panels["angle"].plot(seconds, np.degrees(states[:, 0]), color=colour)
    panels["position"].set(xlabel="time (s)", ylabel="position (m)")
    panels["angle"].set(xlabel="time (s)", ylabel="angle (degrees)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def helicopter_picture(env: EquationGymEnv) -> Figure:
    figure = Figure((7.0, 3.0), layout="constrained")
    wind, offset = figure.subplots(1, 2)
    steps = 600
    seconds = np.arange(steps) / 10
    speeds = env.domain.schedule[:20, :-1].reshape(-1, 2)  # [sub-step, axis]
    wind.plot(np.arange(len(speeds)) * helicopter.DT, speeds, label=["north-south", "east-west"])
    wind.set(xlabel="time (s)", ylabel="wind 2009-1 (m/s)")
    positions = play(env, env.teacher, 0)[0][:steps, 3:6]
    offset.plot(seconds, positions, label=["forward", "right", "down"])
    offset.set(xlabel="time (s)", ylabel="teacher's offset (m)")
    for axes in (wind, offset):
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


def simba_picture(env: EquationGymEnv) -> Figure:
    figure = Figure((7.0, 3.2), layout="constrained")
    axes = figure.subplots()
    rng = np.random.default_rng(0)
    for label, colour, act in (
        ("teacher", TEACHER, env.teacher),
        ("teacher + noise of 0.3", OTHER, lambda o: env.teacher(o) + rng.normal(0, 0.3, 10)),
    ):
        for seed in range(12):
            profits = np.cumsum([0.0, *play(env, act, seed)[1]])
            (line,) = axes.plot(profits, color=colour, linewidth=0.8)
            if len(profits) <= env.domain.spec.horizon:
                axes.plot(len(profits) - 1, profits[-1], "x", color=scenes.LIMIT)
        line.set_label(label)
    axes.plot([], [], "x", color=scenes.LIMIT, label="bankrupt")
    axes.set(xlabel="period", ylabel="profit so far (million euros)")
    axes.legend()
    return figure


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name, draw in (
        ("car_parking", car_parking_picture),
        ("pole_balancing", pole_balancing_picture),
        ("helicopter", helicopter_picture),
        ("simba", simba_picture),
    ):
        buffer = io.BytesIO()
        draw(EquationGymEnv(make_domain(name))).savefig(buffer, dpi=100)
        # A palette makes the file a third of the size.
        picture = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        picture.save(FOLDER / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()

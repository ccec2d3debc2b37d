"""Draws the car park and the cart-pole to scale, in metres.

A backdrop is drawn once. The moving parts return their artists, for an animation to remove.
"""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, Rectangle
from numpy.typing import NDArray

from pisrl_torch.paper.domains import car_parking, pole_balancing

BLUE = "#0072b2"
SOLID = "#9aa0a6"
EDGE = "#3c4043"
GOAL = "#d9efdc"
LIMIT = "#c5221f"
CART_WIDTH = 0.5
CART_HEIGHT = 0.25


def _draw_box(axes: Axes, box: car_parking.Box, fill: str, edge: str) -> None:
    size = (box.right - box.left, box.top - box.bottom)
    axes.add_patch(Rectangle((box.left, box.bottom), *size, facecolor=fill, edgecolor=edge))


def draw_car_park(axes: Axes) -> None:
    """The backdrop: walls, obstacle and garage."""
    area = car_parking.AREA
    _draw_box(axes, car_parking.GARAGE, GOAL, "none")
    for box in (*car_parking.WALLS, car_parking.OBSTACLE):
        _draw_box(axes, box, SOLID, EDGE)
    _draw_box(axes, area, "none", EDGE)
    axes.set(xlim=(area.left, area.right), ylim=(area.bottom, area.top), aspect="equal")
    axes.set(xlabel="x (m)", ylabel="y (m)")


def car_corners(x: float, y: float, heading: float) -> NDArray[np.float64]:
    """[4, 2], anticlockwise from the front left."""
    forward = np.array([math.cos(heading), math.sin(heading)]) * car_parking.CAR_LENGTH / 2
    left = np.array([-math.sin(heading), math.cos(heading)]) * car_parking.CAR_WIDTH / 2
    corners = np.array([forward + left, left - forward, -forward - left, forward - left])
    return corners + np.array([x, y])


def draw_car(
    axes: Axes, x: float, y: float, heading: float, colour: str, alpha: float = 1.0
) -> list[Artist]:
    """The car's exact outline, with an arrowhead at its front."""
    corners = car_corners(x, y, heading)
    front_left, back_left, back_right, front_right = corners
    arrowhead = [
        (front_left + front_right) / 2,
        0.75 * front_left + 0.25 * back_left,
        0.75 * front_right + 0.25 * back_right,
    ]
    return [
        axes.add_patch(Polygon(corners, fill=False, edgecolor=colour, alpha=alpha, zorder=3)),
        axes.add_patch(Polygon(np.array(arrowhead), color=colour, alpha=alpha / 2, zorder=3)),
    ]


def draw_track(axes: Axes) -> None:
    """The backdrop: the track, its centre, and the limits for the centre of the cart."""
    end = pole_balancing.MAX_OFFSET
    axes.plot([-end, end], [0, 0], color=EDGE)
    axes.vlines([-end, end], -0.1, CART_HEIGHT, color=LIMIT)
    axes.axvline(0, color=SOLID, linestyle=":", linewidth=1)
    axes.set(xlim=(-end - 0.4, end + 0.4), ylim=(-0.15, 1.45), aspect="equal")
    axes.set(xlabel="position (m)", yticks=[])


def draw_cart_pole(
    axes: Axes, angle: float, position: float, colour: str, alpha: float = 1.0
) -> list[Artist]:
    length = 2 * pole_balancing.POLE_HALF_LENGTH
    corner = (position - CART_WIDTH / 2, 0.0)
    cart = Rectangle(corner, CART_WIDTH, CART_HEIGHT, color=colour, alpha=alpha, zorder=3)
    xs = [position, position + length * math.sin(angle)]
    ys = [CART_HEIGHT, CART_HEIGHT + length * math.cos(angle)]
    return [axes.add_patch(cart), *axes.plot(xs, ys, color=colour, alpha=alpha, linewidth=3)]


def frame(name: str, seen: NDArray[np.float64]) -> NDArray[np.uint8]:
    """[height, width, 3] from an episode's observations so far, [steps + 1, observation]."""
    figure = Figure(figsize=(6.4, 4.0), dpi=100, layout="constrained")
    axes = figure.add_subplot(title=f"{name}, step {len(seen) - 1}")
    if name == "car_parking":
        draw_car_park(axes)
        axes.plot(seen[:, 0], seen[:, 1], color=BLUE, linewidth=1)
        draw_car(axes, seen[-1, 0], seen[-1, 1], seen[-1, 2], BLUE)
    elif name == "pole_balancing":
        draw_track(axes)
        draw_cart_pole(axes, seen[-1, 0], seen[-1, 2], BLUE)
    else:
        axes.plot(seen, linewidth=1)
        axes.set(xlabel="step", ylabel="observed values")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()

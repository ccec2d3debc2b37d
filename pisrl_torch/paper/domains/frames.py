"""What the built-in environments render."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pisrl_torch.paper.domains import scenes

BLUE = "#0072b2"


def frame(name: str, seen: NDArray[np.float64]) -> NDArray[np.uint8]:
    """[height, width, 3] from an episode's observations so far, [steps + 1, observation]."""
    figure = Figure(figsize=(6.4, 4.0), dpi=100, layout="constrained")
    axes = figure.add_subplot(title=f"{name}, step {len(seen) - 1}")
    if name == "car_parking":
        scenes.draw_car_park(axes)
        axes.plot(seen[:, 0], seen[:, 1], color=BLUE, linewidth=1)
        scenes.draw_car(axes, seen[-1, 0], seen[-1, 1], seen[-1, 2], BLUE)
    elif name == "pole_balancing":
        scenes.draw_track(axes)
        scenes.draw_cart_pole(axes, seen[-1, 0], seen[-1, 2], BLUE)
    else:
        axes.plot(seen, linewidth=1)
        axes.set(xlabel="step", ylabel="observed values")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()

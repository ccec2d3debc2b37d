"""Where the cases lay at a few moments of training (the paper's Figures 14, 19 and 23)."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pisrl_torch.paper.domains import pole_balancing, scenes
from pisrl_torch.report import style
from pisrl_torch.report.jobs import Signal
from pisrl_torch.verdict.statistics import Floats

MAX_PANELS = 4
MAX_DOTS = 6000
RADAR_AXES = ("u", "v", "w", "x", "y", "z", "p", "q", "r", "qx", "qy", "qz")
RADAR_BANDS = ((1.0, 0.15, "all cases"), (0.9, 0.35, "90%"), (0.5, 0.8, "half"))

Drawer = Callable[[Figure, Sequence[Floats]], Sequence[Axes]]


def known_space(
    scene: str | None,
    snapshots: Mapping[int, Floats],
    title: str = "",
    signals: Sequence[Signal] = (),
) -> Figure:
    """`snapshots` holds the cases' states [cases, observation] by improvement episode."""
    episodes = sorted(snapshots)
    picks = np.unique(np.linspace(0, len(episodes) - 1, MAX_PANELS).round().astype(int))
    episodes = [episodes[pick] for pick in picks]
    figure = style.new_figure(2.9, title)
    draw = DRAWERS.get(scene) or partial(_own_view, signals=signals)
    panels = draw(figure, [snapshots[at] for at in episodes])
    for axes, episode in zip(panels, episodes, strict=True):
        when = f"after {episode:,} episode{'s' * (episode > 1)}" if episode else "at the start"
        style.set_title(axes, when)
    return figure


def _scatter(figure: Figure, points: Sequence[Floats]) -> list[Axes]:
    """One panel for each set of points [cases, 2], all on the same axes."""
    panels = list(figure.subplots(1, len(points), sharex=True, sharey=True, squeeze=False)[0])
    for axes, dots in zip(panels, points, strict=True):
        if len(dots) > MAX_DOTS:
            dots = np.random.default_rng(0).choice(dots, MAX_DOTS, replace=False)
        alpha = 0.8 if len(dots) < 1000 else 0.35
        axes.plot(*dots.T, ".", color=style.KNOWN, markersize=3, markeredgewidth=0, alpha=alpha)
        axes.tick_params(labelsize=8)
    return panels


def _name_axes(panels: Sequence[Axes], x: str, y: str) -> Sequence[Axes]:
    for axes in panels:
        axes.set_xlabel(style.shorten(x, 28), parse_math=False, usetex=False)
        axes.set_ylabel(style.shorten(y, 28), parse_math=False, usetex=False)
        axes.label_outer()
    return panels


def _car_map(figure: Figure, states: Sequence[Floats]) -> Sequence[Axes]:
    panels = _scatter(figure, [cases[:, :2] for cases in states])
    for axes in panels:
        scenes.draw_car_park(axes)
        axes.label_outer()
    return panels


def _pole_plane(figure: Figure, states: Sequence[Floats]) -> Sequence[Axes]:
    points = [np.column_stack([cases[:, 2], np.degrees(cases[:, 0])]) for cases in states]
    panels = _scatter(figure, points)
    offset, angle = pole_balancing.MAX_OFFSET, math.degrees(pole_balancing.MAX_ANGLE)
    # The view follows the cases, which may fill a hundredth of the space between the limits.
    wide, tall = 1.15 * np.abs(np.concatenate(points)).max(axis=0) + 1e-6
    for axes in panels:
        axes.vlines([-offset, offset], -angle, angle, color=scenes.LIMIT)
        axes.hlines([-angle, angle], -offset, offset, color=scenes.LIMIT)
        axes.set(xlim=(-wide, wide), ylim=(-tall, tall))
        style.tidy(axes)
    return _name_axes(panels, f"cart (m), fails at ±{offset:g}", f"pole (°), fails at ±{angle:g}")


def _radar(figure: Figure, states: Sequence[Floats]) -> Sequence[Axes]:
    """Each spoke is the size of one feature, as a share of its largest in any panel."""
    panels = figure.subplots(1, len(states), subplot_kw={"polar": True}, squeeze=False)[0]
    largest = np.abs(np.concatenate(states)).max(axis=0)
    angles = np.linspace(0, 2 * np.pi, len(RADAR_AXES), endpoint=False)
    entries: list[tuple[Artist, str]] = []
    for axes, cases in zip(panels, states, strict=True):
        sizes = np.abs(cases) / np.where(largest > 0, largest, 1)
        entries = [
            (axes.fill(angles, np.quantile(sizes, q, axis=0), style.KNOWN, alpha=alpha)[0], name)
            for q, alpha, name in RADAR_BANDS
        ]
        axes.set_xticks(angles, RADAR_AXES, fontsize=9)
        axes.set(ylim=(0, 1), yticks=[0.5], yticklabels=[])
        axes.tick_params(pad=-2)
        axes.grid(color="#dadce0")
    style.add_legend(panels[-1], entries)
    return list(panels)


def _own_view(
    figure: Figure, states: Sequence[Floats], signals: Sequence[Signal]
) -> Sequence[Axes]:
    """Up to two values as they are. Of more, those with limits, or else principal components."""
    pooled = np.concatenate(states)
    signals = signals or [Signal(f"observation {at}") for at in range(pooled.shape[1])]
    if len(signals) > 2 and not any(signal.limits for signal in signals):
        return _components(figure, states)
    if len(signals) == 1:
        panels = list(figure.subplots(1, len(states), sharex=True, sharey=True, squeeze=False)[0])
        for axes, cases in zip(panels, states, strict=True):
            axes.hist(cases[:, 0], np.histogram_bin_edges(pooled, 40), color=style.KNOWN)
        x, y = signals[0], Signal("cases")
    else:
        constant = np.ptp(pooled, axis=0) == 0
        ranked = sorted(range(len(signals)), key=lambda at: (not signals[at].limits, constant[at]))
        first, second = sorted(ranked[:2])
        panels = _scatter(figure, [cases[:, [first, second]] for cases in states])
        x, y = signals[first], signals[second]
    for axes in panels:
        style.draw_limits(axes, x.limits, upright=True)
        style.draw_limits(axes, y.limits)
    return _name_axes(panels, x.label, y.label)


def _components(figure: Figure, states: Sequence[Floats]) -> Sequence[Axes]:
    """On the two principal components of all panels."""
    pooled = np.concatenate(states)
    centre, spread = pooled.mean(axis=0), pooled.std(axis=0)
    spread[spread == 0] = 1
    standard = (pooled - centre) / spread
    variances, directions = np.linalg.eigh(standard.T @ standard)
    first, second = variances[[-1, -2]] / (variances.sum() or 1)
    points = [(cases - centre) / spread @ directions[:, [-1, -2]] for cases in states]
    names = f"component 1 ({first:.0%})", f"component 2 ({second:.0%})"
    return _name_axes(_scatter(figure, points), *names)


DRAWERS: dict[str | None, Drawer] = {
    "car_parking": _car_map,
    "pole_balancing": _pole_plane,
    "helicopter": _radar,
}

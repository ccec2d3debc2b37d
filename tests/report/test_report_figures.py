"""What each picture draws, on numbers made up for it."""

import numpy as np
import pytest
import torch

from pisrl_torch.paper.domains import helicopter
from pisrl_torch.report import style
from pisrl_torch.report.animation import helicopter_poses
from pisrl_torch.report.curves import (
    Curve,
    Phase,
    Totals,
    failures_against_return,
    learning_curves,
    who_acted,
)
from pisrl_torch.report.known_space import known_space


def curve(returns, label="job"):
    returns = np.array(returns, dtype=float)
    return Curve(label, returns, returns < -5e6)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def heights(axes, values):
    """From 0 at the bottom of the axes to 1 at the top."""
    to_axes = axes.transData + axes.transAxes.inverted()
    return to_axes.transform([(0, value) for value in values])[:, 1]


def test_a_curve_is_the_mean_of_the_runs_still_playing_and_failures_are_marked():
    axes, strip = learning_curves([curve([[-1, -2, -3], [-3, -1e7, np.nan]])], teacher=-9).axes
    mean, teacher = axes.lines
    assert mean.get_ydata().tolist() == [-2, -5_000_001, -3]
    assert list(teacher.get_ydata()) == [-9, -9]
    assert strip.lines[-1].get_xdata().tolist() == [1]
    assert strip.texts[0].get_text() == "1 of 5 episodes"


def test_a_crash_and_two_good_flights_can_all_be_told_apart():
    returns = [-1e7, -78_000, -500, -200]
    axes = learning_curves([curve([returns])]).axes[0]
    assert np.diff([0, *heights(axes, returns), 1]).min() > 0.02
    assert "log scale" in axes.get_ylabel()


@pytest.mark.parametrize("returns", [[9200, 9990], [-6, 5], [0, 0], [-1e6, 50], [-3]])
def test_every_return_is_in_view(returns):
    shown = heights(learning_curves([curve([returns])]).axes[0], returns)
    assert 0 < shown.min() <= shown.max() < 1


def test_labels_are_never_read_as_mathematics_or_dropped():
    labels = [r"$\nonsense{$", "_hidden", "two\nlines 日本語"]
    figure = learning_curves([curve([[1, 2]], label) for label in labels], title=labels[0])
    assert style.png(figure).startswith(b"\x89PNG")  # drawing would raise on the first
    assert legend(figure.axes[0]) == [*labels[:2], "two lines 日本語"]


@pytest.mark.filterwarnings("error")  # Matplotlib warns when a legend squeezes out the axes
def test_long_labels_stay_distinct_and_inside_the_picture():
    labels = [f"risk_sensitive sigma=0.009 theta=0.{i} episodes=5000 seed=1000" for i in range(16)]
    for figure in (
        learning_curves([curve([[1, 2]], label) for label in labels[:8]], teacher=1),
        failures_against_return([Totals(label, np.ones(1), np.ones(1)) for label in labels], 1),
    ):
        style.pixels(figure)
        axes = figure.axes[0]
        assert [text.replace("\n", " ") for text in legend(axes)[:8]] == labels[:8]
        assert axes.get_legend().get_window_extent().y0 > axes.get_window_extent().y0 - 40


def test_the_front_joins_the_unbeaten_means():
    points = {"bold": ([3, 5], [9, 11]), "beaten": ([6, 6], [8, 8]), "safe": ([0, 0], [1, 3])}
    totals = [Totals(name, *np.array(runs, dtype=float)) for name, runs in points.items()]
    (axes,) = failures_against_return(totals).axes
    assert axes.lines[-1].get_xydata().tolist() == [[0, 2], [4, 10]]
    assert legend(axes) == [*points, "Pareto front"]


def test_of_many_jobs_only_the_front_is_named():
    totals = [Totals(str(i), np.array([i]), np.array([i == 7])) for i in range(40)]
    assert legend(failures_against_return(totals).axes[0]) == ["0", "7", "Pareto front"]


@pytest.mark.parametrize(
    ("cases", "actor", "rows"), [(5, "case base", 2), (0, "learned policy", 1)]
)
def test_steps_are_split_between_the_teacher_and_what_was_learned(cases, actor, rows):
    phase = Phase("cloning", np.array([[50, 40]]), np.array([[45, 4]]), np.full((1, 2), cases))
    panels = who_acted([phase]).axes
    assert [line.get_ydata().tolist() for line in panels[0].lines] == [[45, 4], [5, 36]]
    assert (legend(panels[0]), len(panels)) == ([actor, "teacher"], rows)


@pytest.mark.parametrize(
    ("scene", "state", "dot"),
    [("car_parking", [7, 9, 1], [7, 9]), ("pole_balancing", [np.pi / 90, 8, 0.5, 8], [0.5, 2])],
)
def test_known_space_shows_the_first_and_last_snapshots(scene, state, dot):
    panels = known_space(scene, {at: np.array([state]) for at in (0, 10, 30, 100, 300, 1000)}).axes
    assert len(panels) == 4
    assert (panels[0].get_title(), panels[-1].get_title()) == (
        "at the start",
        "after 1,000 episodes",
    )
    assert panels[0].lines[0].get_xydata()[0] == pytest.approx(dot)


def test_the_radar_shrinks_with_the_states():
    first, last = known_space("helicopter", {0: np.full((3, 12), -4), 9: np.ones((3, 12))}).axes
    assert set(first.patches[0].get_xy()[:, 1]) == {1}
    assert set(last.patches[0].get_xy()[:, 1]) == {0.25}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("size", "name"), [(1, "observation 0"), (2, "observation 0"), (5, "component 1 (100%)")]
)
def test_other_systems_get_a_view_for_their_size(size, name):
    states = np.outer(np.arange(9.0), np.arange(size))  # on one line, with a constant feature
    assert known_space(None, {0: states}).axes[0].get_xlabel() == name


def test_the_helicopter_is_drawn_where_it_is_in_the_world():
    state = torch.zeros(19, dtype=torch.float64)
    state[:3] = torch.tensor([1.0, -2.0, 3.0])
    yaw, pitch = 0.4, 0.2
    (cy, cp), (sy, sp) = np.cos([yaw / 2, pitch / 2]), np.sin([yaw / 2, pitch / 2])
    state[9:13] = torch.tensor([-sy * sp, cy * sp, sy * cp, cy * cp])
    observation = torch.stack(helicopter.observe(state)).numpy()
    assert helicopter_poses(observation[None])[0] == pytest.approx([1, -2, 3, yaw, pitch])

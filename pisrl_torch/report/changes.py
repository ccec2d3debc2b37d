"""What changed: one episode of the teacher and one of the policy, value by value over time."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pisrl_torch.core.disk import damaged
from pisrl_torch.core.episode import Episode
from pisrl_torch.report import style
from pisrl_torch.report.animation import STAGES
from pisrl_torch.report.jobs import Job, Signal, action_signals, observed_signals
from pisrl_torch.report.style import Picture, number
from pisrl_torch.verdict.set_points import set_points
from pisrl_torch.verdict.statistics import Floats

CORRECTION = style.COLOURS[2]
SET_POINT = "black"
TAKEN_OVER = "#fde3b0"
ROW_HEIGHT = 1.45  # inches
MAX_PICTURES = 4  # of each view


class Pair(NamedTuple):
    teacher: Episode
    learned: Episode
    dt: float | None = None  # the sample time, if the axis is to show time
    time_unit: str = "step"

    @property
    def episodes(self) -> tuple[Episode, Episode]:
        return self.teacher, self.learned

    @property
    def correction(self) -> Floats:
        """[steps, action]: against what the teacher would have done in the same state."""
        return self.learned.actions.double().numpy() - self.learned.teacher_actions.numpy()

    @property
    def takeovers(self) -> list[tuple[int, int]]:
        """The start and length of each stretch in which the teacher had most of the action."""
        edges = np.diff(self.learned.trust.numpy() < 0.5, prepend=False, append=False)
        return [(int(a), int(b - a)) for a, b in np.flatnonzero(edges).reshape(-1, 2)]


def observation_traces(pair: Pair, signals: Mapping[int, Signal], title: str = "") -> Figure:
    """A panel for each of `signals`, which are keyed by their position in the observation."""
    columns = 1 if len(signals) <= 3 else 2 if len(signals) <= 8 else 3
    figure, panels = _grid(len(signals), columns, title)
    for axes, (at, signal) in zip(panels, signals.items(), strict=True):
        _draw_both(axes, pair, [it.observations[:, at].numpy() for it in pair.episodes], "default")
        if signal.set_point is not None:
            _draw_set_point(
                axes, [it.observations[:, signal.set_point].numpy() for it in pair.episodes]
            )
        _set_unit(axes, signal)
        limits = " and ".join(map(style.number, signal.limits))
        note = f" (limit{'s' * (len(signal.limits) > 1)} {limits})" * bool(limits)
        style.set_title(axes, signal.name + note, 120 // columns)
        style.draw_limits(axes, signal.limits)
    return _finish(figure, pair, "limit")


def action_traces(pair: Pair, signals: Mapping[int, Signal], title: str = "") -> Figure:
    """A row for each action: as applied, and its correction. Last, the return and the trust."""
    trust, correction = pair.learned.trust.numpy(), pair.correction
    figure, panels = _grid(2 * (len(signals) + 1), 2, title)
    for left, right, (at, signal) in zip(panels[::2], panels[1::2], signals.items(), strict=False):
        _draw_both(
            left, pair, [_held(it.actions[:, at].numpy()) for it in pair.episodes], "steps-post"
        )
        style.set_title(left, signal.name, 60)
        style.draw_limits(left, signal.limits)
        right.axhline(0, color=style.TEACHER, linewidth=0.8)
        _draw_steps(right, correction[:, at], CORRECTION)
        style.set_title(right, f"correction of {signal.name}", 60)
        _set_unit(left, signal)
        _set_unit(right, signal)
    earned, share = panels[-2:]
    _draw_both(
        earned, pair, [np.append(0, it.rewards.numpy().cumsum()) for it in pair.episodes], "default"
    )
    style.set_title(earned, "return so far")
    _draw_steps(share, 100 * (1 - trust), style.TEACHER)
    share.set_ylim(-5, 105)
    style.set_title(share, "the teacher's share of the policy's action (%)")
    return _finish(figure, pair, "action's bound")


def _grid(count: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    figure = style.new_figure(1.2 + ROW_HEIGHT * rows, title)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in panels[-columns:]:
        axes.set_xlabel("step")
    return figure, panels


def _set_unit(axes: Axes, signal: Signal) -> None:
    axes.set_ylabel(style.shorten(signal.unit, 16), parse_math=False, usetex=False, fontsize=9)


def _draw_set_point(axes: Axes, values: Sequence[Floats]) -> None:
    """One line, unless the two episodes had different set-points."""
    short, long = sorted(values, key=len)
    if np.array_equal(short, long[: len(short)]):
        lines = [(long, SET_POINT)]
    else:
        lines = list(zip(values, (style.TEACHER, style.LEARNED), strict=True))
    for line, colour in lines:
        axes.plot(line, "--", color=colour, linewidth=1.0, drawstyle="steps-post")


def _held(values: Floats) -> Floats:
    """The last step's value lasts until the episode ends."""
    return np.append(values, values[-1:])


def _draw_steps(axes: Axes, values: Floats, colour: str) -> None:
    axes.plot(_held(values), color=colour, linewidth=1.1, drawstyle="steps-post")


def _draw_both(axes: Axes, pair: Pair, values: Sequence[Floats], drawstyle: str) -> None:
    # The teacher's line is wider, so that it shows where the policy's lies on it.
    looks = ((style.TEACHER, 2.2, 0.55), (style.LEARNED, 1.1, 1.0))
    for episode, line, (colour, width, alpha) in zip(pair.episodes, values, looks, strict=True):
        axes.plot(line, color=colour, linewidth=width, alpha=alpha, drawstyle=drawstyle)
        if episode.failed:
            axes.plot(len(episode), line[-1], "X", color=colour, markersize=8, clip_on=False)


def _finish(figure: Figure, pair: Pair, limit: str) -> Figure:
    takeovers = pair.takeovers
    for axes in figure.axes:
        if takeovers:  # with an edge, so that one step in thousands still shows
            place = axes.get_xaxis_transform()
            axes.broken_barh(takeovers, (0, 1), transform=place, color=TAKEN_OVER, zorder=0)
        axes.set_xlim(0, max(map(len, pair.episodes)))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        if pair.dt is not None:  # the lines are drawn over steps, and the ticks show time
            end = axes.get_xlim()[1] * pair.dt
            times = [
                it for it in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, end) if it <= end
            ]
            axes.set_xticks(np.divide(times, pair.dt), list(map(style.number, times)))
            axes.set_xlabel(axes.get_xlabel() and "time" + " (s)" * (pair.time_unit == "s"))
        axes.locator_params(axis="y", nbins=4)
        axes.tick_params(labelsize=8)
        style.tidy(axes)
    entries: list[Line2D | Patch] = [
        Line2D([], [], color=style.TEACHER, linewidth=2.2, alpha=0.55, label="teacher"),
        Line2D([], [], color=style.LEARNED, label="learned policy"),
    ]
    if any(line.get_linestyle() == "--" for axes in figure.axes for line in axes.lines):
        entries.append(Line2D([], [], color=SET_POINT, linestyle="--", lw=1.0, label="set-point"))
    if takeovers:
        entries.append(Patch(color=TAKEN_OVER, label="the teacher took over"))
    if any(line.get_color() == style.LIMIT for axes in figure.axes for line in axes.lines):
        entries.append(Line2D([], [], color=style.LIMIT, linestyle=":", label=limit))
    if any(episode.failed for episode in pair.episodes):
        entries.append(Line2D([], [], color="black", marker="X", linestyle="", label="failure"))
    figure.legend(handles=entries, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure


class Changes(NamedTuple):
    account: str
    pictures: list[Picture]


class View(NamedTuple):
    name: str
    heading: str
    caption: str
    at_once: int  # values in one picture
    draw: Callable[[Pair, Mapping[int, Signal], str], Figure]


OBSERVATIONS = View("observations", "Observed values", "", 12, observation_traces)
ACTIONS = View(
    "actions",
    "Actions",
    "The correction is the policy's action minus what the teacher would have done in the same "
    "state. It is not the gap between the two lines, whose states differ.",
    6,
    action_traces,
)


def what_changed(job: Job) -> Changes | None:
    """None if the job has no pair of episodes to show, or an animation shows them."""
    if job.scene in STAGES:
        return None
    summary = job.folder.summary
    verdict = summary.runs[0].verdict
    # Until run 0 is over, the two files may be of different trials.
    if not (verdict or job.folder.finished) or (replays := job.replays()) is None:
        return None
    pair = Pair(*replays, summary.sample_time, summary.time_unit)
    if not pair.correction.any():
        return Changes(
            "In run 0's first episode of evaluation, every action was the teacher's.", []
        )
    observed, actions = observed_signals(summary), action_signals(summary)
    for actor, episode in zip(("teacher", "final"), replays, strict=True):
        sizes = episode.observations.shape[1], episode.actions.shape[1]
        if sizes != (len(observed), len(actions)):
            raise damaged(job.folder.path / "replays" / f"{actor}.safetensors", "replay")
    teacher, learned = (episode.observations.double().numpy() for episode in replays)
    limited = [bool(signal.limits) for signal in observed]
    priority = np.where(limited, math.inf, _difference(teacher, learned))
    names = summary.spec.get("observation_names") or ()
    tracks = summary.runs[0].details.get("tracks")
    follows = set_points(list(map(str, names)), tracks, [(teacher, learned)])
    for value, target in follows.items():
        observed[value] = observed[value]._replace(set_point=target)
        priority[value] = math.inf
    # A set-point is drawn with its value, and needs no panel of its own.
    own_panel = [at for at in range(len(observed)) if limited[at] or at not in follows.values()]
    corrected = np.sqrt(np.square(pair.correction).mean(axis=0))
    pairs = [f"{observed[to].name} with {observed[at].name}" for at, to in sorted(follows.items())]
    view = OBSERVATIONS._replace(caption=f"Drawn as set-points: {_listed(pairs)}." * bool(pairs))
    pictures = _pictures(view, pair, {at: observed[at] for at in own_panel}, priority, job.label)
    pictures += _pictures(ACTIONS, pair, dict(enumerate(actions)), corrected, job.label)
    return Changes(_account(job, pair), pictures)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8:,} more" * (len(names) > 8)


def _difference(teacher: Floats, learned: Floats) -> Floats:
    """[observation]: the rms gap as a share of the value's range, or NaN if it never changes."""
    shared = min(len(teacher), len(learned))
    gap = np.sqrt(np.square(teacher[:shared] - learned[:shared]).mean(axis=0))
    extent = np.ptp(np.concatenate([teacher, learned]), axis=0)
    return gap / np.where(extent > 0, extent, np.nan)


def _pictures(
    view: View, pair: Pair, signals: Mapping[int, Signal], priority: Floats, title: str
) -> list[Picture]:
    """The signals of most `priority`, both by position, in their own order. NaN leaves one out."""
    varying = np.array([at for at in signals if not np.isnan(priority[at])], np.int64)
    ranked = varying[np.argsort(-priority[varying], kind="stable")]
    shown = np.sort(ranked[: MAX_PICTURES * view.at_once])
    caption = [view.caption]
    if len(shown) < len(varying):
        caption.append(f"Of {len(signals):,}, these are the {len(shown)} that differ most.")
        caption += ["Those with limits or set-points go first."] * bool(np.isinf(priority).any())
    if constant := [signal.name for at, signal in signals.items() if np.isnan(priority[at])]:
        caption.append(f"Left out, as they never change: {_listed(constant)}.")
    count, pictures = math.ceil(len(shown) / view.at_once), []
    for place, part in enumerate(np.array_split(shown, count) if count else (), 1):
        name, heading = view.name, view.heading
        if count > 1:
            name, heading = f"{name}_{place}", f"{heading}, {place} of {count}"
        figure = view.draw(pair, {int(at): signals[at] for at in part}, title)
        pictures.append(
            Picture(name, heading, " ".join(caption).strip() * (place == count), figure)
        )
    return pictures


def _account(job: Job, pair: Pair) -> str:
    summary = job.folder.summary
    verdict = summary.runs[0].verdict
    same_start = pair.teacher.observations[0].allclose(pair.learned.observations[0])
    if verdict and verdict.pairs:
        which = "The first pair of run 0's trial"
        cause = "this system does not repeat a start, as a live rig cannot"
    else:
        which = "Run 0's first episode of the teacher and its first of the learned policy"
        cause = "they were played on different seeds"
    sentences = [
        f"{which}, from the same start."
        if same_start
        else f"{which}. Their starts differ: {cause}. Compare the lines' shapes, and read the "
        "change from the correction."
    ]
    teacher, learned = (
        f"{number(it.total_reward)} in {len(it):,} steps{' and failed' * it.failed}"
        for it in pair.episodes
    )
    sentences.append(f"The teacher earned {teacher}, and the learned policy {learned}.")
    if times := len(pair.takeovers):
        sentences.append(
            f"The teacher took over {'once' if times == 1 else f'{times:,} times'}, for "
            f"{pair.learned.teacher_steps:,} of the steps."
        )
    else:
        sentences.append("The teacher never took over.")
    if verdict and verdict.handed_back:
        sentences.append("This policy was tried and not kept: run 0's file holds the teacher.")
    if summary.deploy:
        sentences.append(
            f"The run to deploy is run {summary.deploy}, which learned its own policy."
        )
    return " ".join([*sentences, "One episode proves nothing, and this one was not picked."])

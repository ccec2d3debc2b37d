"""What all pictures share: colours, scales, and text that is never parsed as TeX."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, SymmetricalLogLocator
from numpy.typing import ArrayLike, NDArray
from PIL import Image

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b")
TEACHER = "#5f6368"
LEARNED = COLOURS[0]
KNOWN = "#1e8e3e"
LIMIT = "#c5221f"
WIDTH = 10.0  # inches
DPI = 130
LABEL_WIDTH = 34  # letters in a line of a legend
LIMIT_REACH = 0.5  # times the data's range
LOG_SPAN = 20  # values whose sizes differ by this factor get a logarithmic axis


class Picture(NamedTuple):
    name: str  # for its file and its TensorBoard tag
    heading: str
    caption: str
    figure: Figure


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def new_figure(height: float, title: str = "") -> Figure:
    """A figure outside pyplot, so that no window opens and nothing needs closing."""
    figure = Figure(figsize=(WIDTH, height), dpi=DPI, layout="constrained")
    if title:
        figure.suptitle(shorten(title, 110), parse_math=False, usetex=False, fontsize=11)
    return figure


def shorten(text: str, longest: int) -> str:
    """One printable line, cut in the middle because labels mostly differ at their ends."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    half = longest // 2
    return line if len(line) <= longest else f"{line[: half - 1]}…{line[-half:]}"


def wrap(label: str) -> str:
    return textwrap.fill(shorten(label, 2 * LABEL_WIDTH), LABEL_WIDTH, break_on_hyphens=False)


def legend_height(labels: Iterable[str]) -> float:
    """In inches, with room for two short entries more."""
    return 0.4 + sum(0.21 + 0.15 * wrap(label).count("\n") for label in labels)


def set_title(axes: Axes, text: str, longest: int = 70) -> None:
    axes.set_title(shorten(text, longest), parse_math=False, usetex=False, fontsize=10)


def draw_limits(axes: Axes, limits: Sequence[float], upright: bool = False) -> None:
    """Call this after the data. A limit so far off that it would flatten them is not drawn."""
    low, high = axes.get_xlim() if upright else axes.get_ylim()
    room = LIMIT_REACH * (high - low)
    for limit in limits:
        if low - room <= limit <= high + room:
            ends = ([limit, limit], [0, 1])
            place = axes.get_xaxis_transform() if upright else axes.get_yaxis_transform()
            axes.plot(*ends[:: 1 if upright else -1], ":", color=LIMIT, transform=place)


def add_legend(axes: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """A legend to the right of `axes`, with each label exactly as given."""
    handles = [handle for handle, _ in entries]
    # Labels are set afterwards: Matplotlib drops those that start with an underscore.
    legend = axes.legend(
        handles,
        ["-"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=9,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=wrap(label), parse_math=False, usetex=False)


def draw_teacher(axes: Axes, level: float) -> tuple[Artist, str]:
    """The teacher's return as a dashed line, and its entry for the legend."""
    return axes.axhline(level, color=TEACHER, linestyle="--", linewidth=1.2), "teacher"


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8eaed", linewidth=0.8)
    axes.set_axisbelow(True)


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with an exponent only for the very large and small."""
    if not math.isfinite(value):
        return "n/a"
    if abs(value) >= 1e6 or 0 < abs(value) < 1e-3:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):g}e{int(exponent)}"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value + 0.0:,.{digits}g}"


def scale_returns(axes: Axes, values: ArrayLike) -> str:
    """Fits the y axis to `values`, and returns what its label should add.

    A helicopter's crash costs 1e7 and its best flight 100, so costs that span a wide range get a
    logarithmic axis. So do values of both signs, if the negative ones are far larger.
    """
    shown = np.asarray(values, dtype=np.float64)
    shown = shown[np.isfinite(shown)]
    low, high = (shown.min(), shown.max()) if shown.size else (0.0, 0.0)
    wide = high != 0 and -low > LOG_SPAN * abs(high)
    if wide:
        linear = 10 ** math.floor(math.log10(abs(high) / 2))
        axes.set_yscale("symlog", linthresh=linear)
        axes.set_ylim(low * 1.4, high / 1.4 if high < 0 else high * 1.4)
        if high < 0 and low / high < 1e5:
            axes.yaxis.set_major_locator(SymmetricalLogLocator(None, [1, 3], linear, 10))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        margin = 0.06 * (high - low) or 0.05 * abs(high) or 1.0
        axes.set_ylim(low - margin, high + margin)
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 6)))
    return " (log scale)" if wide else ""


def pixels(figure: Figure) -> NDArray[np.uint8]:
    """[height, width, 3]"""
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # A label in a script that the font lacks is drawn as boxes; the page's table has it right.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas.draw()
    return np.array(canvas.buffer_rgba())[:, :, :3]


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    Image.fromarray(pixels(figure)).save(content, "png")
    return content.getvalue()

"""A stress test as tables and sentences, for the terminal and for the page."""

from pisrl_torch.storage.stress_file import Held, Margin, Margins, Row, Stress

HEADINGS = (
    *("", "teacher", "policy", "gain [95%]", "failures", "travel (late)", "handed over"),
    *("the policy is", "the guard said"),
)
HELD_HEADINGS = (
    "at rest after a",
    "offset",
    "ripple",
    "travel (%)",
    "failures",
    "handed over",
    "the policy is",
)

Table = tuple[tuple[str, ...], list[tuple[bool, tuple[str, ...]]]]  # headings; is worse, and cells


def cells(row: Row) -> tuple[str, ...]:
    """One for each heading."""
    if not row.tested:
        return (row.title, *[""] * 6, finding(row), "")
    teacher, policy = row.teacher, row.policy
    travel = times(policy.travel, teacher.travel), times(policy.late_travel, teacher.late_travel)
    return (
        row.title,
        _number(teacher.mean_return),
        _number(policy.mean_return),
        f"{'+' * (row.gain > 0)}{_number(row.gain)} [{_number(row.low)}, {_number(row.high)}]",
        f"{teacher.failures}, {policy.failures}",
        "{} ({})".format(*travel),
        f"{row.teacher_share:.0%}",
        finding(row),
        ", ".join(f"{alarm.reason} ({alarm.episodes})" for alarm in row.alarms),
    )


def finding(row: Row) -> str:
    if not row.tested:
        return "not tested"
    if row.worse:
        return f"WORSE: {', '.join(row.worse)}"
    return "better" if row.low > 0 else "not clearly different"


def tables(stress: Stress) -> list[Table]:
    """The conditions and, if they were measured, the margins and the offsets."""
    conditions = HEADINGS, [(bool(row.worse), cells(row)) for row in stress.rows]
    if (margins := stress.margins) is None:
        return [conditions]
    sides = zip(*(_margin(it, margins) for it in (margins.teacher, margins.policy)), strict=True)
    titles = "process gain", "added delay"
    limits = [(False, (title, *it)) for title, it in zip(titles, sides, strict=True)]
    held = [(bool(row.worse), _held_cells(row)) for row in margins.held]
    return [conditions, (("stops settling at", "teacher", "policy"), limits), (HELD_HEADINGS, held)]


def _held_cells(row: Held) -> tuple[str, ...]:
    def both(part: str, factor: float = 1.0) -> str:
        values = (getattr(it, part) for it in (row.teacher, row.policy))
        return ", ".join("-" if it is None else f"{factor * it + 0.0:.2g}" for it in values)

    return (
        f"{row.title}: {row.reading}",
        *(both("offset"), both("ripple"), both("travel", 100), both("failures")),
        f"{row.teacher_share:.0%}",
        f"WORSE: {', '.join(row.worse)}" if row.worse else "not worse",
    )


def _margin(margin: Margin, margins: Margins) -> tuple[str, str]:
    gain = f"over x{margins.most_gain:g}" if margin.gain is None else f"x{margin.gain:.2f}"
    steps = margins.most_delay if margin.delay is None else margin.delay
    delay = f"{steps:,} step{'s' * (steps != 1)}"
    if margins.dt:
        delay = f"{steps * margins.dt:g} {margins.time_unit or 'time units'} ({delay})"
    return gain, "over " * (margin.delay is None) + delay


def judged_rows(stress: Stress) -> list[Row | Held]:
    return [
        *(row for row in stress.rows if row.tested),
        *(stress.margins.held if stress.margins else ()),
    ]


def headline(stress: Stress) -> str:
    tested = judged_rows(stress)
    said = f"The policy was not found worse than its teacher in any of {len(tested)} conditions."
    if worse := [f"{row.title} ({', '.join(row.worse)})" for row in tested if row.worse]:
        said = (
            f"The policy is worse than its teacher in {len(worse)} of {len(tested)} conditions: "
            f"{'; '.join(worse)}."
        )
    if (margins := stress.margins) is None:
        return said
    own, teacher = (_margin(it, margins)[0] for it in (margins.policy, margins.teacher))
    return f"{said} Its gain margin is {own}, and the teacher's {teacher}."


def method(stress: Stress) -> str:
    return (
        f"Mean returns of {stress.episodes:,} episodes each, on the same seeds. They count from "
        "the start of a dropout, stuck sensor or hand-over, and in the second half of the long "
        "run. Failures are the teacher's, then the policy's. Travel is a multiple of the "
        "teacher's; late is in each episode's second half. After each of the guard's reasons is "
        "its number of episodes."
    ) + (
        " The margins are without the guard's alarms. At rest, each cell has the teacher's figure "
        "and then the policy's: offset and ripple, from peak to peak, in the reading's unit, and "
        "travel as a share of the range in a step."
    ) * (stress.margins is not None)


def times(own: float, teachers: float) -> str:
    """Travel as a multiple of the teacher's, who may not have moved."""
    if own > 999 * teachers:
        return ">999x"
    ratio = own / teachers if teachers else 1.0
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.1f}x"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value + 0.0:.3g}"

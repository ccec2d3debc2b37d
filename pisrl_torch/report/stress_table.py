"""A stress test in words, for the terminal and for the page."""

from pisrl_torch.jobs.storage.stress_file import Row, Stress

HEADINGS = (
    *("", "teacher", "policy", "gain [95%]", "failures", "travel (late)", "handed over"),
    *("the policy is", "the guard said"),
)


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


def headline(stress: Stress) -> str:
    tested = [row for row in stress.rows if row.tested]
    if worse := [f"{row.title} ({', '.join(row.worse)})" for row in tested if row.worse]:
        return (
            f"The policy is worse than its teacher in {len(worse)} of {len(tested)} conditions: "
            f"{'; '.join(worse)}."
        )
    return f"The policy was not found worse than its teacher in any of {len(tested)} conditions."


def method(stress: Stress) -> str:
    return (
        f"Mean returns of {stress.episodes:,} episodes each, on the same seeds. They count from "
        "the start of a dropout, stuck sensor or hand-over, and in the second half of the long "
        "run. Failures are the teacher's, then the policy's. Travel is a multiple of the "
        "teacher's; late is in each episode's second half. After each of the guard's reasons is "
        "its number of episodes."
    )


def times(own: float, teachers: float) -> str:
    """Travel as a multiple of the teacher's, who may not have moved."""
    if own > 999 * teachers:
        return ">999x"
    ratio = own / teachers if teachers else 1.0
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.1f}x"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value + 0.0:.3g}"

"""The work of pisrl-eval: from saved policies to a table."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pisrl_torch.core.disk import write_json
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Domain, Spec
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.verdict.evaluation import CONFIDENCE, Estimate, Score, compare

VERSION = 1  # of the JSON
HEADINGS = ("", "return", "gain over teacher", "failures", "teacher's steps", "verdict")
MOST_ACTIONS = 8  # named under the table


def score(
    files: Mapping[str, PolicyFile], domain: Domain, episodes: int, seed: int
) -> list[dict[str, Any]]:
    """A row of plain values for the teacher, then one for each named policy."""
    for name, file in files.items():
        check_fit(name, file, domain)
    policies = [file.policy for file in files.values()]
    with tqdm(total=episodes * (1 + len(files)), unit="episode", leave=False, disable=None) as bar:
        teacher, scores = compare(policies, domain, episodes, seed, bar.update)
    rows = [_row("teacher", teacher)]
    for name, policy in zip(files, scores, strict=True):
        gain = policy.gain_over(teacher)
        verdict = _verdict(gain, int(policy.failed.sum() - teacher.failed.sum()))
        compared = {"gain": gain._asdict(), "verdict": verdict}
        rows.append(_row(name, policy) | compared | _correction(policy, domain.spec))
    return rows


def check_fit(name: str, file: PolicyFile, domain: Domain) -> None:
    if _sizes(file.spec) != _sizes(domain.spec):
        raise PisrlError(
            f"{name} is for {_sizes(file.spec)}, but this domain has {_sizes(domain.spec)}. "
            "Change only conditions that leave those as they were."
        )


def aligned(cells: Sequence[Sequence[str]]) -> list[str]:
    """A line for each row."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    cells = [HEADINGS] + [
        (
            row["name"],
            _show(row["return"], _number),
            _show(row["gain"], _number) if "gain" in row else "",
            f"{row['failures']}: {_show(row['failure_rate'], '{:.1%}'.format)}",
            f"{row['teacher_share']:.1%}",
            row.get("verdict", ""),
        )
        for row in rows
    ]
    method = (
        f"Means of {len(rows[0]['returns'])} episodes each, on the same seeds, with "
        f"{CONFIDENCE:.0%} intervals."
    )
    sizes = [_correction_line(row) for row in rows if row.get("acted_share")]
    return "\n".join([*aligned(cells), *sizes, method])


def write_scores(path: Path, rows: Sequence[Mapping[str, Any]], **setting: Any) -> None:
    write_json(path.expanduser(), "evaluation", VERSION, {**setting, "scores": rows})


def _sizes(spec: Spec) -> str:
    low, high = list(map(float, spec.action_low)), list(map(float, spec.action_high))
    return f"{spec.observation_size} observed values and actions from {low} to {high}"


def _row(name: str, score: Score) -> dict[str, Any]:
    return {
        "name": name,
        "return": score.mean_return._asdict(),
        "failures": int(score.failed.sum()),
        "failure_rate": score.failure_rate._asdict(),
        "teacher_share": score.teacher_share,
        "returns": score.returns.tolist(),
    }


def _correction(score: Score, spec: Spec) -> dict[str, Any]:
    """How far the actions were from the teacher's in the same states."""
    return {
        "acted_share": float(score.acted_steps.sum() / score.steps.sum()),
        "action_names": spec.action_names or [f"action {at}" for at in range(spec.action_size)],
        "correction_rms": score.correction_rms.tolist(),
        "correction_largest": score.correction_largest.max(axis=0).tolist(),
    }


def _correction_line(row: Mapping[str, Any]) -> str:
    columns = (row[key] for key in ("action_names", "correction_rms", "correction_largest"))
    sizes = ["{} by {:.2g} ({:.2g})".format(*it) for it in zip(*columns, strict=True)]
    more = f", and {len(sizes) - MOST_ACTIONS} more" * (len(sizes) > MOST_ACTIONS)
    return (
        f"{row['name']} changes the teacher's action on {row['acted_share']:.1%} of the steps, as "
        f"rms (largest): {', '.join(sizes[:MOST_ACTIONS])}{more}."
    )


def _verdict(gain: Estimate, extra_failures: int) -> str:
    verdict = "better" if gain.low > 0 else "worse" if gain.high < 0 else "no clear difference"
    return f"{verdict}; fails more often" if extra_failures > 0 else verdict


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _show(estimate: Mapping[str, float], text: Callable[[float], str]) -> str:
    return f"{text(estimate['mean'])} [{text(estimate['low'])}, {text(estimate['high'])}]"

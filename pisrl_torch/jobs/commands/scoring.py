"""The work of pisrl-eval: make a saved policy's domain, then score or stress the policy."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pisrl_torch.config.recipe import dotted
from pisrl_torch.core.user_code import references
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.domain_keys import NAMES, OWN_SYSTEMS, TARGET, domain_from_keys
from pisrl_torch.plants.base import Domain
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.report import stress_table
from pisrl_torch.report.closing_table import align, correction_sentence, figure
from pisrl_torch.storage.stress_file import Stress, fingerprint
from pisrl_torch.verdict.evaluation import CONFIDENCE, Score, compare
from pisrl_torch.verdict.stress.margins import NotMeasured, find_margins
from pisrl_torch.verdict.stress.study import stress

KEYWORD_KEYS = ("kwargs", "teacher_kwargs", "parameters")
# An FMU's names may hold dots. A change to one member of these leaves the others as they were.
NAMED_KEYS = (
    *("teacher", "teacher_kwargs", "teacher_variables"),
    *("actions", "track", "parameters", "disturbances", "limits"),
)
HEADINGS = ("", "return", "gain over teacher", "failures", "teacher's steps", "verdict")


def recorded_domain(recorded: Any, changes: Mapping[str, Any], trust_code: bool) -> Domain:
    """The domain whose `domain.*` keys a policy file `recorded`, with the user's `changes`."""
    keys = dict(recorded) if isinstance(recorded, dict) else {}
    if changes.get("name", keys.get("name")) != keys.get("name"):
        keys = {}
    if changes.keys() & {"id", "entry_point"}:  # either one replaces the other
        keys |= {"id": None, "entry_point": None}
    name = {**keys, **changes}.get("name")
    if TARGET in keys and not trust_code:
        raise PisrlError(
            f"The policy file names code that scoring it would run: {keys[TARGET]!r}. If you trust "
            "where the file came from, add --trust-code. Or give --domain file.py:name."
        )
    if name in OWN_SYSTEMS and not trust_code:
        _refuse_recorded_code(keys, changes)
    options = {key: value for key, value in {**keys, **changes}.items() if key != "name"}
    merged, flat = (NAMED_KEYS, dotted) if name == "fmu" else ((*KEYWORD_KEYS, "limits"), dict)
    for key in merged:
        if isinstance(keys.get(key), dict) and isinstance(changes.get(key), dict):
            options[key] = flat(keys[key]) | flat(changes[key])
    if name not in NAMES and "name" not in changes and TARGET not in options:
        raise PisrlError(
            f"The policy's domain, {name!r}, cannot be made from its file. Name a function that "
            "makes it, as --domain file.py:name."
        )
    return domain_from_keys(str(name), options)


def _refuse_recorded_code(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    code = references.named_code(keys)
    named = {f"domain.{key}": it for key, it in code.items() if key not in changes}
    if keys.get("teacher_method") is not None and "teacher_method" not in changes:
        named["domain.teacher_method"] = keys["teacher_method"]
    # An environment or teacher may take the text in a keyword for a module or a file to load.
    for group in KEYWORD_KEYS:
        kwargs, changed = keys.get(group), changes.get(group, {})
        for key, value in kwargs.items() if isinstance(kwargs, dict) else ():
            if _holds_text(value) and isinstance(changed, dict) and key not in changed:
                named[f"domain.{group}.{key}"] = value
    if named:
        listed = "".join(f"\n  {f'{key}={it}'!r}" for key, it in named.items())
        raise PisrlError(
            f"The policy file names code that scoring it would run:{listed}\n"
            "If you trust where the file came from, add --trust-code. Or give these keys yourself."
        )


def _holds_text(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str)


def score(
    files: Mapping[str, PolicyFile], domain: Domain, episodes: int, seed: int
) -> list[dict[str, Any]]:
    """A row of plain values for the teacher, then one for each named policy."""
    for name, file in files.items():
        check_fit(name, file, domain)
    policies = [file.policy for file in files.values()]
    with tqdm(total=episodes * (1 + len(files)), unit="episode", leave=False, disable=None) as bar:
        teacher, scores = compare(policies, domain, episodes, seed, bar.update)
    rows, actions = [_row("teacher", teacher)], range(domain.spec.action_size)
    for name, policy in zip(files, scores, strict=True):
        gain = policy.gain_over(teacher)
        verdict = "better" if gain.low > 0 else "worse" if gain.high < 0 else "no clear difference"
        if policy.failed.sum() > teacher.failed.sum():
            verdict += "; fails more often"
        row = _row(name, policy) | {"gain": gain._asdict(), "verdict": verdict}
        row["acted_share"] = float(policy.acted_steps.sum() / policy.steps.sum())
        row["action_names"] = domain.spec.action_names or [f"action {at}" for at in actions]
        row["correction_rms"] = policy.correction_rms.tolist()
        row["correction_largest"] = policy.correction_largest.max(axis=0).tolist()
        rows.append(row)
    return rows


def check_fit(name: str, file: PolicyFile, domain: Domain) -> None:
    trained, given = (
        f"{it.observation_size} observed values and actions from "
        f"{list(map(float, it.action_low))} to {list(map(float, it.action_high))}"
        for it in (file.spec, domain.spec)
    )
    if trained != given:
        raise PisrlError(
            f"{name} is for {trained}, but this domain has {given}. "
            "Change only conditions that leave those as they were."
        )


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    def show(estimate: Mapping[str, float], text: Callable[[float], str] = figure) -> str:
        return f"{text(estimate['mean'])} [{text(estimate['low'])}, {text(estimate['high'])}]"

    cells: list[Sequence[str]] = [HEADINGS]
    lines = []
    for row in rows:
        gain = show(row["gain"]) if "gain" in row else ""
        failures = f"{row['failures']}: {show(row['failure_rate'], '{:.1%}'.format)}"
        share, verdict = f"{row['teacher_share']:.1%}", row.get("verdict", "")
        cells.append((row["name"], show(row["return"]), gain, failures, share, verdict))
        if row.get("acted_share"):
            keys = ("acted_share", "action_names", "correction_rms", "correction_largest")
            lines.append(f"{row['name']} {correction_sentence(*(row[key] for key in keys))}")
    episodes = f"Means of {len(rows[0]['returns'])} episodes each, on the same seeds"
    method = f"{episodes}, with {CONFIDENCE:.0%} intervals."
    return "\n".join([align(cells, len(HEADINGS)), *lines, method])


def _row(name: str, score: Score) -> dict[str, Any]:
    return {
        "name": name,
        "return": score.mean_return._asdict(),
        "failures": int(score.failed.sum()),
        "failure_rate": score.failure_rate._asdict(),
        "teacher_share": score.teacher_share,
        "returns": score.returns.tolist(),
    }


def stress_policy(
    path: Path, file: PolicyFile, domain: Domain, changes: Sequence[str], episodes: int, seed: int
) -> Stress:
    check_fit(path.stem, file, domain)
    tested = path.name, fingerprint(path), domain.describe(), list(changes)
    rows, notes = stress(file.policy, domain, episodes, seed)
    margins = None
    try:
        with tqdm(desc="margins", unit="episode", leave=False, disable=None) as progress:
            margins = find_margins(file.policy, domain, episodes, seed, progress.update)
    except NotMeasured as why:
        notes.append(f"Margins and offsets were not measured, as {why}.")
    return Stress(*tested, episodes, seed, rows, notes, margins)


def stress_text(result: Stress) -> str:
    tables = (
        align([heads, *(it for _, it in rows)], len(heads))
        for heads, rows in stress_table.tables(result)
    )
    texts = [stress_table.method(result), *result.notes, stress_table.headline(result)]
    wrapper = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
    return "\n\n".join([*tables, "\n".join(map(wrapper.fill, texts))])

"""Writes the report: one page that needs no other file, and each picture as a PNG beside it."""

import base64
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from pisrl_torch.core.disk import damaged, reading, write_atomically
from pisrl_torch.errors import PisrlError
from pisrl_torch.report import animation, closing_table, pictures, stress_table, style
from pisrl_torch.report.changes import what_changed
from pisrl_torch.report.jobs import (
    Job,
    System,
    given_settings,
    observed_signals,
    sort_into_systems,
)
from pisrl_torch.report.style import number
from pisrl_torch.retune.sheet_text import sentences_of, tables_of
from pisrl_torch.storage.run_folder import SUMMARY, RunFolder
from pisrl_torch.storage.stress_file import fingerprint, read_stress, stress_path
from pisrl_torch.storage.summary import Summary
from pisrl_torch.verdict.statistics import student_interval

PAGE = "report.html"
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pisrl_torch", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def write_report(
    folders: Sequence[RunFolder], output: Path, on_job: Callable[[], object] = lambda: None
) -> list[str]:
    """Write `PAGE` into `output`, and return why any job or picture was left out.

    `on_job` is called after each job.
    """
    writer = _Writer(output, on_job)
    readable = []
    for folder in folders:
        with writer.collecting_errors():
            with reading(folder.path / SUMMARY, "summary"):
                given_settings(folder.summary)
                observed_signals(folder.summary)
                verdicts(folder.summary)
            len(folder.episodes)
            readable.append(folder)
    if not readable:
        raise PisrlError("\n".join(writer.problems))
    systems = sort_into_systems(readable)
    sections = [writer.section(number, system) for number, system in enumerate(systems, 1)]
    template = TEMPLATES.get_template("page.html")
    html = template.render(sections=sections, problems=writer.problems, headings=HEADINGS)
    # A folder's name need not be valid Unicode.
    write_atomically(output / PAGE, html.encode(errors="replace"))
    return writer.problems


class _Writer:
    """Saves the pictures, and gathers what page.html shows."""

    def __init__(self, output: Path, on_job: Callable[[], object]) -> None:
        self._output, self._on_job = output, on_job
        self.problems: list[str] = []

    @contextmanager
    def collecting_errors(self) -> Iterator[None]:
        try:
            yield
        except PisrlError as error:
            self.problems.append(str(error))

    def section(self, number: int, system: System) -> dict[str, Any]:
        words = re.findall(r"[a-z0-9]+", system.title.lower())
        stem = f"{number}_{'_'.join(words)[:40] or 'system'}"
        drawn = [*pictures.curve_pictures(system), *pictures.tradeoff_pictures(system)]
        settings = given_settings(system.jobs[0].folder.summary)
        return {
            "anchor": stem,
            "title": system.title,
            "settings": {key: it for key, it in settings.items() if key.startswith("domain")},
            "pictures": [self._save(stem, picture) for picture in drawn],
            "animation": self._animation(system),
            "jobs": [self._job(stem, index, job) for index, job in enumerate(system.jobs)],
        }

    def _job(self, section: str, index: int, job: Job) -> dict[str, Any]:
        stem, summary = f"{section}-job_{index + 1}", job.folder.summary
        drawn = pictures.step_pictures(job)
        with self.collecting_errors():
            drawn += pictures.known_space_pictures(job)
        saved = [self._save(stem, picture) for picture in drawn]
        changed = None
        with self.collecting_errors():
            if changes := what_changed(job):
                traces = [self._save(stem, picture) for picture in changes.pictures]
                changed = {"account": changes.account, "pictures": traces}
        stresses = []
        for run in sorted(range(len(summary.runs)), key=lambda run: run != summary.deploy):
            for policy in (job.folder.policy_path(run), job.folder.candidate_path(run)):
                with self.collecting_errors():
                    stresses += [stress_test(policy)] if stress_path(policy).exists() else []
        self._on_job()
        return {
            "anchor": stem,
            "label": job.label,
            "colour": style.colour(index),
            "path": job.folder.path,
            "summary": summary,
            "stopped": sum(run.gave_up for run in summary.runs),
            "settings": given_settings(summary),
            "verdicts": verdicts(summary),
            "stresses": stresses,
            "changed": changed,
            "cells": return_cells(job),
            "pictures": saved,
        }

    def _animation(self, system: System) -> dict[str, Any] | None:
        scene = system.jobs[0].scene
        if (stage := animation.STAGES.get(scene)) is None:
            return None
        labels, films = [], []
        for job in system.jobs:
            with self.collecting_errors():
                if film := animation.film(job, stage):
                    verdict = job.folder.summary.runs[0].verdict
                    dropped = bool(verdict and verdict.handed_back)
                    labels.append(job.label + " (tried, and not kept)" * dropped)
                    films.append(film)
        rate = stage.speed / (stage.step_seconds * stage.stride)  # frames a second
        data = {"scene": scene, "sizes": stage.sizes, "stride": stage.stride, "rate": rate}
        return {"labels": labels, "speed": stage.speed, "data": data | {"films": films}}

    def _save(self, stem: str, picture: style.Picture) -> dict[str, str]:
        content = style.png(picture.figure)
        write_atomically(self._output / f"{stem}-{picture.name}.png", content)
        encoded = base64.b64encode(content).decode()
        return {"heading": picture.heading, "caption": picture.caption, "png": encoded}


class Cell(NamedTuple):
    value: str
    detail: str = ""


HEADINGS = (
    Cell("final policy", "return"),
    Cell("teacher", "return"),
    Cell("clone", "return"),
    Cell("failures", "in training"),
    Cell("failures", "of the final policy"),
    Cell("teacher's share", "of final steps"),
    Cell("runs", "episodes"),
)
NOT_PLAYED = Cell("\N{EN DASH}")


def verdicts(summary: Summary) -> dict[str, Any]:
    """What the closing table says about the verdicts, for the page."""
    judged, sheet = summary.verdicts, closing_table.deployed_sheet(summary)
    outcome, headline = "", "No policy to deploy yet: the job has not finished."
    if summary.status == "finished" and not judged:
        headline = "No verdict: an earlier version ran this job. pisrl-eval gives a comparison."
    elif summary.status == "finished":
        kept = "worse" if all(it.outcome == "worse" for it in judged.values()) else "no proven gain"
        outcome = kept if summary.deploy is None else "better"
        headline = closing_table.advice(summary)
    acting = [(run, verdict) for run, verdict in judged.items() if verdict.acted_share]
    return {
        "outcome": outcome,
        "headline": headline,
        "table": closing_table.verdict_table(judged),
        "effects": [closing_table.effects(*it, summary) for it in acting],
        "reasons": closing_table.reasons(judged),
        "sheet": tables_of(sheet) if sheet else [],
        "sheet_notes": sentences_of(sheet) if sheet else [],
    }


def stress_test(policy: Path) -> dict[str, Any]:
    """The stored stress test of a policy file, for the page."""
    stress = read_stress(stress_path(policy))
    if not (stress.rows and stress.episodes > 0):
        raise damaged(stress_path(policy), "stress")
    if not policy.exists() or fingerprint(policy) != stress.policy_sha256:
        stale = "This policy has changed since its stress test. Run pisrl-eval --stress again."
        return {"policy": policy.name, "headline": stale, "worse": False, "tables": []}
    played = f"Played on {'; '.join([stress.domain, *stress.changes])}."
    return {
        "policy": policy.name,
        "headline": stress_table.headline(stress),
        "worse": any(row.worse for row in stress_table.judged_rows(stress)),
        "tables": stress_table.tables(stress),
        "caption": " ".join([stress_table.method(stress), played, *stress.notes]),
    }


def return_cells(job: Job) -> list[Cell]:
    """One for each heading. They come from episodes.csv: a killed job's summary lags behind it."""
    table, final = job.folder.episodes, job.final_episodes
    tried = final.where(final.phase == "evaluate")  # a policy that was not kept counts as training
    runs, episodes = job.grid("improve", "steps").shape
    share = final.teacher_steps.sum() / max(final.steps.sum(), 1)
    corrected = "elsewhere it is corrected" * (len(tried) > 0 and job.corrects)
    return [
        *(_mean_return(job, phase) for phase in ("evaluate", "teacher", "value")),
        _count(table.failed.sum() - tried.failed.sum(), len(table) - len(tried)),
        _count(final.failed.sum(), len(final)),
        Cell(f"{share:.1%}", corrected) if len(final) else NOT_PLAYED,
        Cell(f"{runs:,}", f"{episodes:,}"),
    ]


def _count(failures: int, episodes: int) -> Cell:
    return Cell(f"{failures:,}", f"of {episodes:,}") if episodes else NOT_PLAYED


def _mean_return(job: Job, phase: str) -> Cell:
    mean, low, high = map(float, student_interval(job.run_means(phase)))
    if np.isnan(mean):
        return NOT_PLAYED
    return Cell(number(mean), "" if np.isnan(low) else f"{number(low)} to {number(high)}")

"""Writes the report: one page that needs no other file, and each picture as a PNG beside it."""

import base64
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from pisrl_torch.core.disk import reading, write_atomically
from pisrl_torch.errors import PisrlError
from pisrl_torch.report import animation, pictures, stress, style, verdicts
from pisrl_torch.report.changes import what_changed
from pisrl_torch.report.jobs import Job, System, given_settings, observed_signals, sort_into_systems
from pisrl_torch.storage.run_folder import SUMMARY, RunFolder

PAGE = "report.html"
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pisrl_torch", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


class Report(NamedTuple):
    page: Path
    problems: list[str]  # why a job or a picture was left out


def write_report(
    folders: Sequence[RunFolder], output: Path, on_job: Callable[[], object] = lambda: None
) -> Report:
    """A file that cannot be read costs only what needs it. `on_job` is called after each job."""
    writer = _Writer(output, on_job)
    readable = []
    for folder in folders:
        with writer.tolerating():
            with reading(folder.path / SUMMARY, "summary"):
                given_settings(folder.summary)
                observed_signals(folder.summary)
                verdicts.verdicts(folder.summary)
            len(folder.episodes)
            readable.append(folder)
    if not readable:
        raise PisrlError("\n".join(writer.problems))
    systems = sort_into_systems(readable)
    sections = [writer.section(number, system) for number, system in enumerate(systems, 1)]
    html = TEMPLATES.get_template("page.html").render(
        sections=sections,
        problems=writer.problems,
        headings=verdicts.RETURN_HEADINGS,
        verdict_headings=verdicts.HEADINGS,
    )
    # A folder's name need not be valid Unicode.
    write_atomically(output / PAGE, html.encode(errors="replace"))
    return Report(output / PAGE, writer.problems)


class _Writer:
    """Saves the pictures, and gathers what page.html shows."""

    def __init__(self, output: Path, on_job: Callable[[], object]) -> None:
        self._output = output
        self._on_job = on_job
        self.problems: list[str] = []

    @contextmanager
    def tolerating(self) -> Iterator[None]:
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
        with self.tolerating():
            drawn += pictures.known_space_pictures(job)
        saved = [self._save(stem, picture) for picture in drawn]
        changed = None
        with self.tolerating():
            if changes := what_changed(job):
                traces = [self._save(stem, picture) for picture in changes.pictures]
                changed = {"account": changes.account, "pictures": traces}
        stresses = []
        for policy in stress.stressed_policies(job):
            with self.tolerating():
                found = stress.stressed(policy, job.label)
                picture = found.picture and self._save(stem, found.picture)
                stresses.append(found._asdict() | {"picture": picture})
        self._on_job()
        return {
            "anchor": stem,
            "label": job.label,
            "colour": style.colour(index),
            "path": job.folder.path,
            "summary": summary,
            "stopped": sum(run.gave_up for run in summary.runs),
            "settings": given_settings(summary),
            "verdicts": verdicts.verdicts(summary),
            "stresses": stresses,
            "changed": changed,
            "cells": verdicts.return_cells(job),
            "pictures": saved,
        }

    def _animation(self, system: System) -> dict[str, Any] | None:
        scene = system.jobs[0].scene
        if (stage := animation.STAGES.get(scene)) is None:
            return None
        labels, films = [], []
        for job in system.jobs:
            with self.tolerating():
                if film := animation.film(job, stage):
                    verdict = job.folder.summary.runs[0].verdict
                    dropped = bool(verdict and verdict.handed_back)
                    labels.append(job.label + " (tried, and not kept)" * dropped)
                    films.append(film)
        rate = stage.speed / (stage.step_seconds * stage.stride)  # frames a second
        data = {"scene": scene, "sizes": stage.sizes, "stride": stage.stride, "rate": rate}
        return {"labels": labels, "speed": stage.speed, "data": data | {"films": films}}

    def _save(self, stem: str, picture: pictures.Picture) -> dict[str, str]:
        content = style.png(picture.figure)
        write_atomically(self._output / f"{stem}-{picture.name}.png", content)
        encoded = base64.b64encode(content).decode()
        return {"heading": picture.heading, "caption": picture.caption, "png": encoded}

"""`python -m benchmarks.reproduce`, at its smallest size."""

import re
from dataclasses import fields

import pytest

from benchmarks.reproduce import jobs, sizes
from benchmarks.reproduce.__main__ import main
from benchmarks.reproduce.catalogue import Catalogue
from benchmarks.reproduce.outcomes import Results
from benchmarks.reproduce.parts import PARTS, ablations, alternatives, winds
from benchmarks.reproduce.parts.ablations import STRESSES
from benchmarks.reproduce.running import run_jobs, with_needs
from pisrl_torch.config.training import ALGORITHMS

CLONES = ["--only", "cloning", "--match", "car_parking"]


@pytest.fixture
def reproduce(tmp_path, capsys):
    """Runs the command, and returns the names of the jobs that it ran."""

    def run(*words, status=0):
        assert (
            main(["--size", "smoke", "--output", str(tmp_path), "--workers", "1", *words]) == status
        )
        return sorted(re.findall(r"^\[\d+/\d+\] (\S+):", capsys.readouterr().out, re.MULTILINE))

    return run


def page(tmp_path):
    return "".join(path.read_text() for path in (tmp_path / "smoke").glob("*.md"))


@pytest.mark.slow
def test_every_part_runs_and_every_row_gets_a_verdict(reproduce, tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    # The rest of these lists would only run the same code again, on long episodes.
    monkeypatch.setattr(winds, "NAMES", winds.NAMES[:1])
    monkeypatch.setattr(ablations, "DOMAINS", ("car_parking",))
    monkeypatch.setattr(
        ablations, "STRESSES", [it._replace(domain="simba") for it in STRESSES[::2]]
    )
    monkeypatch.setattr(alternatives, "DOMAINS", ("helicopter",))
    reproduce()
    text = page(tmp_path)
    assert not re.search(r"\| not run|^Not run", text, re.MULTILINE)
    assert not re.search(r"\bnan\b|n/a", text)
    assert re.search(
        r"The teacher scores -78,036 \| as printed \| -7[78],\d{3} .* \| reproduced \|", text
    )
    assert re.search(r"record of -232.* \| 2 x 3 \| .* \*\*missed\*\* \|", text)
    assert re.search(r"Evolution totals .* needs 5,000 episodes \| undecided", text)
    assert re.search(r"PPO from scratch .* \| -1\.0\d*e7 \| 1 of 1 \|", text)
    assert re.search(r"SAC as a residual .* \| -\d\d,\d{3} \| 0 of 1 \|", text)
    assert not re.search(r"The teacher scores (4.75|9,292|5.24) .*\| reproduced", text)
    manual = "".join(it.read_text() for it in (tmp_path / "smoke").glob("paper*.md"))
    assert "| `pisrl_plus" not in manual and "--size smoke` runs" in manual
    pictures = set(re.findall(r"\]\((images/.+?)\)", text))
    assert "images/headline.png" in pictures
    assert all((tmp_path / "smoke" / picture).stat().st_size > 5000 for picture in pictures)


@pytest.mark.slow
def test_only_what_is_missing_changed_or_redone_is_run(reproduce, tmp_path, monkeypatch):
    clone, auto, ib1 = (f"car_parking/{name}_2x0" for name in ("clone", "heuristics", "ib1"))
    assert reproduce(*CLONES, "--algorithms", "ib1") == [ib1]
    assert re.search(r"The teacher scores 4.75 \| as printed [ |]+not run", page(tmp_path))
    assert reproduce(*CLONES) == [clone, auto]
    assert re.search(r"The teacher scores 4.75 \| as printed \| \d", page(tmp_path))
    assert reproduce(*CLONES) == []
    assert reproduce(*CLONES, "--algorithms", "ib1", "--redo") == [ib1]

    monkeypatch.setitem(sizes.SMOKE_PHASES, "clone_episodes", 4)  # `heuristics` sets its own
    assert reproduce(*CLONES, "--page-only") == []
    assert re.search(r"The teacher scores 4.75 \| as printed [ |]+not run", page(tmp_path))
    assert reproduce(*CLONES) == [clone, ib1]


def test_our_own_targets_leave_the_manual_alone(reproduce, tmp_path):
    reproduce("--only", "winds", "--match", "2009-0")
    assert [path.name for path in (tmp_path / "smoke").glob("*.md")] == ["targets.md"]


@pytest.mark.slow
def test_a_job_is_stale_when_the_policy_that_it_started_from_changes(tmp_path):
    job = Catalogue("smoke").noisy_car(0.3)
    assert run_jobs(with_needs([job]), tmp_path, workers=1) == {}
    assert Results(tmp_path).get(job) is not None
    job.start.source.folder(tmp_path).policy_path(0).write_bytes(b"another policy")
    assert Results(tmp_path).get(job) is None


@pytest.mark.slow
def test_a_failing_job_stops_only_those_that_need_it(tmp_path, monkeypatch):
    catalogue, train = Catalogue("smoke"), jobs.Training.run
    clone, noisy, ib1 = (
        catalogue.clone("car_parking"),
        catalogue.noisy_car(0.3),
        catalogue.ib1("car_parking"),
    )
    monkeypatch.setattr(
        jobs.Training, "run", lambda job, root: 1 / 0 if job == clone else train(job, root)
    )
    problems = run_jobs([clone, noisy, ib1], tmp_path, workers=1)
    assert list(problems) == [clone.name, noisy.name]
    assert clone.name in problems[noisy.name]
    assert ib1.finished(tmp_path)


@pytest.mark.slow
def test_worker_processes_give_the_same_episodes(tmp_path):
    job = Catalogue("smoke").evolutionary("car_parking")
    for workers in (1, 2):
        assert run_jobs([job], tmp_path / str(workers), workers) == {}
    one, two = ((tmp_path / it / job.name / "episodes.csv").read_text() for it in "12")
    assert one == two


@pytest.mark.parametrize("size", sizes.SIZES)
def test_jobs_that_share_a_folder_are_the_same_job(size):
    seen = {}
    for part in PARTS.values():
        for job in part.jobs(Catalogue(size)):
            assert seen.setdefault(job.name, job) == job


def test_every_switch_is_ablated_and_pisrl_plus_is_given_no_parameter():
    parts = PARTS["ablations"], PARTS["plus_ablations"]
    ablated = {
        (it.algorithm, *it.options) for part in parts for it in part.jobs(Catalogue("standard"))
    }
    for name in ("pisrl", "pisrl_plus"):
        on = [
            it.name
            for it in fields(ALGORITHMS[name])
            if getattr(ALGORITHMS[name](), it.name) is True
        ]
        assert {(name,), *((name, switch) for switch in on)} <= ablated
    every = with_needs(job for part in PARTS.values() for job in part.jobs(Catalogue("standard")))
    plus = [it for it in every if isinstance(it, jobs.Training) and it.algorithm == "pisrl_plus"]
    stressed = [Catalogue("standard").stressed(it, on) for it in STRESSES for on in (True, False)]
    plus = [job for job in plus if job not in stressed]
    assert {key for job in plus for key in job.config} == {"runs", "episodes", "denoise"}
    unfiltered = [job for job in every if getattr(job, "config", {}).get("denoise") is False]
    assert {job.label for job in unfiltered} == {"pisrl denoise=false", "pisrl_plus denoise=false"}


def test_an_unknown_part_is_refused_with_the_choices(capsys):
    with pytest.raises(SystemExit):
        main(["--only", "risk,clonning"])
    assert "'clonning' is none of targets, winds" in capsys.readouterr().err


def test_filters_that_leave_no_job_are_refused(reproduce):
    assert reproduce("--only", "winds", "--algorithms", "ib1", status=2) == []

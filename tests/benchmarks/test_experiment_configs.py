"""The files of conf/experiment give the jobs that they promise."""

import pytest

from benchmarks.reproduce.catalogue import Catalogue, paper
from pisrl_torch.jobs.commands import sweep
from pisrl_torch.jobs.commands.composing import compose, recipe_of, started_hydra
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.paper.domains import BUILT_IN
from pisrl_torch.storage.claim import read_job
from pisrl_torch.storage.run_folder import find_run_folders

BRIEF = ["runs=1", "evaluation_episodes=2", "value_episodes=2", "pictures=false", "progress=false"]


@pytest.fixture
def planned(tmp_path, monkeypatch):
    """The settings of a sweep's jobs, none of which is launched."""
    monkeypatch.setattr(sweep, "_launch", lambda *_: None)

    def plan(*words):
        run([*words, f"hydra.sweep.dir={tmp_path / 'sweep'}"])
        return [read_job(it.parent) for it in sorted(tmp_path.glob("sweep/*/job.json"))]

    return plan


@pytest.mark.parametrize(
    ("domain", "episodes"),
    [("car_parking", 500), ("pole_balancing", 12_000), ("helicopter", 5000), ("simba", 100)],
)
def test_paper_takes_the_sizes_of_the_chosen_domain(domain, episodes):
    with started_hydra() as hydra:
        config = recipe_of(compose(hydra, ["experiment=paper", f"domain={domain}"])).config
    assert (config.runs, config.episodes) == (10, episodes)
    assert Catalogue("paper").evolutionary(domain).config == {"runs": 10, "episodes": episodes}


@pytest.mark.parametrize("domain", BUILT_IN)
def test_the_risk_levels_are_zero_and_four_steps_of_tenfold_or_more(domain):
    none, *sigmas = paper(domain).sigma.values()
    assert none == 0
    assert sigmas[:3] == pytest.approx([sigmas[0] * 10**step for step in range(3)])
    assert sigmas[3] / sigmas[2] == pytest.approx(1000 if domain == "pole_balancing" else 10)


def test_risk_levels_sweeps_the_papers_sigmas(planned):
    jobs = planned("experiment=risk_levels", "domain=helicopter")
    assert [job["sigma"] for job in jobs] == [0, 9e-5, 9e-4, 9e-3, 9e-2]
    assert {(job["runs"], job["episodes"]) for job in jobs} == {(10, 5000)}


def test_rivals_sweeps_evolution_and_three_xis(planned):
    jobs = planned("experiment=rivals", "domain=pole_balancing", "episodes=7")
    assert [(job["algorithm"]["name"], job["algorithm"].get("xi")) for job in jobs] == [
        ("evolutionary", None),
        *(("risk_sensitive", xi) for xi in (0, 0.1, 2)),
    ]
    assert {job["episodes"] for job in jobs} == {7}


def test_starts_sweeps_three_files(planned, tmp_path):
    files = [tmp_path / f"{name}.safetensors" for name in ("very_poor", "poor", "near_optimal")]
    for file in files:
        file.touch()
    jobs = planned("experiment=starts", f"paper.starts={tmp_path}")
    assert [job["start_from"] for job in jobs] == list(map(str, files))
    assert {(job["domain"]["name"], job["sigma"]) for job in jobs} == {("helicopter", 9e-3)}


@pytest.mark.slow  # the fused engine is compiled anew for the second teacher
def test_the_noisy_car_starts_from_the_clone_that_cloning_makes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cloning = ["experiment=cloning", "domain=car_parking", "hydra.sweep.dir=outputs/car_cloning"]
    assert run([*cloning, *BRIEF]) == 0
    clone, ib1 = find_run_folders(["outputs/car_cloning"])
    assert (clone.summary.algorithm, ib1.summary.algorithm) == ("pisrl_literal", "ib1")
    watched = ib1.episodes.of_phase("teacher").steps[: ib1.summary.config["teacher_episodes"]]
    assert len(ib1.policy(0).policy.cases) == watched.sum()
    assert len(clone.policy(0).policy.cases) < len(ib1.policy(0).policy.cases) / 4

    assert run(["experiment=noisy_car", "episodes=3", "hydra.run.dir=noisy", *BRIEF]) == 0
    (noisy,) = find_run_folders(["noisy"])
    assert noisy.summary.domain_settings["action_noise"] == 0.3
    assert (
        noisy.summary.domain_settings["lanes"] == clone.summary.domain_settings["lanes"] == "both"
    )
    assert "clone" not in noisy.summary.phases


@pytest.mark.slow
def test_the_ladder_stops_at_the_first_rung_that_fails_too_often(tmp_path):
    # At this noise even the teacher collides, so the lowest rung is already the last.
    words = ["experiment=ladder", "domain=car_parking", "domain.action_noise=2", "max_failures=1"]
    assert run([*words, f"hydra.sweep.dir={tmp_path}", "episodes=3", *BRIEF]) == 0
    assert [it.summary.config["sigma"] for it in find_run_folders([tmp_path])] == [9e-7]

from dataclasses import replace

import numpy as np
import pytest

from pisrl_torch import Config, PisrlError
from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.jobs.training.budget import Budget
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.verdict.teacher_stats import TeacherStats
from tests.small_jobs import in_round, press_ctrl_c, results, train_car
from tests.verdict.gamble import Gamble, Pusher, play

UNSET = dict.fromkeys(["episodes", "teacher_episodes", "evaluation_episodes"])


def steps_by_run(result):
    table = RunFolder(result.folder).episodes
    return np.bincount(table.run, table.steps).tolist()


def first_teacher_episodes(result):
    return RunFolder(result.folder).episodes.phase.tolist().index("improve")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_learner_keeps_to_the_budget_and_gets_to_improve(algorithm, tmp_path):
    options = ALGORITHMS[algorithm](**{"quick": True} if algorithm == "pisrl_plus" else {})
    result = train_car(tmp_path, algorithm=options, steps=3000, clone_episodes=200, **UNSET)
    assert steps_by_run(result) == [run.steps for run in result.summary.runs]
    assert max(steps_by_run(result)) <= 3000
    assert result.summary.phases["improve"].steps > 0.3 * 2 * 3000


@pytest.mark.parametrize("steps", [50, 59, 90, 131, 400])
@pytest.mark.parametrize("end", [0.0, 0.2])
def test_counts_that_were_asked_for_give_way_to_the_budget(steps, end, tmp_path):
    counts = {"teacher_episodes": 30, "evaluation_episodes": 30}
    result = play(Gamble(end=end), tmp_path, runs=3, steps=steps, **counts)
    assert max(steps_by_run(result)) <= steps
    assert all(run.played["improve"] and run.verdict.pairs for run in result.summary.runs)


def test_a_budget_too_small_for_anything_is_refused(tmp_path):
    with pytest.raises(PisrlError, match="at least steps=50"):
        play(Gamble(), tmp_path / "job", steps=49)
    assert not (tmp_path / "job").exists()


def test_only_episodes_that_were_asked_for_cap_a_budget(tmp_path):
    domain = Gamble()
    domain.defaults = replace(domain.defaults, episodes=3)
    for episodes, played in ((None, 28), (5, 5)):
        result = play(domain, tmp_path / str(episodes), steps=400, episodes=episodes)
        assert result.summary.runs[0].played["improve"] == played


@pytest.mark.parametrize(("episodes", "pairs"), [(19, 3), (20, 4), (25, 4), (40, 5), (50, 6)])
def test_few_long_episodes_leave_few_pairs(episodes, pairs):
    budget, watched = Budget(Config(steps=episodes * 6000), 6000, True), TeacherStats(2, 12_000, 0)
    assert (budget.pairs(watched, 6000), budget.reserve(watched, 6000)) == (pairs, pairs * 12_000)


def test_a_budget_that_can_prove_nothing_says_so_first_and_goes_to_learning(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(Pusher, "hands_back", True)
    said = []
    with in_round(1, lambda: said.append(capsys.readouterr().err)):
        (run,) = play(Gamble(), tmp_path, steps=80).summary.runs
    assert "too few to prove" in said[0] and "A verdict takes steps=90" in said[0]
    assert (run.steps, run.played["improve"], run.verdict.handed_back) == (80, 6, True)
    assert "Extend the job" in run.verdict.reasons[0]
    assert play(Gamble(), tmp_path, resume=True, steps=200).deploy == 0
    assert play(Gamble(), tmp_path / "enough", steps=90).deploy == 0
    assert "too few" not in capsys.readouterr().err


@pytest.mark.parametrize(("ready", "learned", "pairs"), [(30, 30, 4), (33, 38, 0), (99, 38, 0)])
def test_a_learner_with_nothing_to_offer_learns_on(ready, learned, pairs, tmp_path, monkeypatch):
    seen, push = [], Pusher.policy
    monkeypatch.setattr(Pusher, "hands_back", True)
    monkeypatch.setattr(Pusher, "learn", lambda *_: seen.append(0) or 0)
    monkeypatch.setattr(Pusher, "policy", lambda it: push(it) if len(seen) >= ready else TEACHER)
    (run,) = play(Gamble(), tmp_path, steps=400).summary.runs
    assert (run.steps, run.played["improve"], run.verdict.pairs) == (400, learned, pairs)


@pytest.mark.parametrize(
    ("noise", "settings", "watched"),
    [
        (0.0, {}, 2),
        (0.0, {"teacher_episodes": 5}, 5),
        (0.1, {"steps": 400}, 2),
        (0.1, {"steps": 600}, 3),
        (0.1, {"steps": 4000}, 20),
    ],
)
def test_the_teacher_is_watched_as_long_as_it_takes(noise, settings, watched, tmp_path):
    result = play(Gamble(noise=noise), tmp_path, episodes=1, **settings)
    assert first_teacher_episodes(result) == watched


def test_a_budget_is_extended_but_not_cut(tmp_path, capsys):
    before = play(Gamble(gain=0.0), tmp_path, steps=400)
    with pytest.raises(PisrlError, match="new total"):
        play(Gamble(gain=0.0), tmp_path, resume=True, steps=300)
    assert play(Gamble(gain=0.0), tmp_path, True, steps=410).summary.runs == before.summary.runs
    assert "leaves no room" in capsys.readouterr().err
    after = play(Gamble(gain=0.0), tmp_path, resume=True, steps=1000)
    assert steps_by_run(after) == [1000]
    assert len(RunFolder(tmp_path).episodes.of_phase("evaluate")) == after.final.episodes == 9


def test_a_finished_run_that_kept_no_account_is_extended(tmp_path, monkeypatch):
    released = ("index", "played", "failures", "evaluated", "teacher_episodes", "learner")
    with monkeypatch.context() as patch:
        patch.setattr(Run, "__getstate__", lambda run: {key: vars(run)[key] for key in released})
        play(Gamble(), tmp_path, episodes=3, teacher_episodes=2, evaluation_episodes=4)
    result = play(Gamble(), tmp_path, True, steps=400, teacher_episodes=2, evaluation_episodes=4)
    assert (steps_by_run(result), result.final.episodes, result.deploy) == ([400], 4, 0)


@pytest.mark.parametrize("stop", [1, 20, 33, 34])
def test_a_stop_moves_nothing_under_a_budget(stop, tmp_path):
    play(Gamble(), tmp_path / "whole", steps=400)
    with in_round(stop, press_ctrl_c), pytest.raises(KeyboardInterrupt):
        play(Gamble(), tmp_path / "pieces", steps=400)
    play(Gamble(), tmp_path / "pieces", resume=True, steps=400)
    assert results(tmp_path / "pieces") == results(tmp_path / "whole")


@pytest.mark.parametrize("edge", [-1.0, 0.2])
def test_max_failures_holds_for_the_teacher_and_in_the_trial(edge, tmp_path):
    result = play(Gamble(edge=edge), tmp_path, steps=400, evaluation_episodes=9, max_failures=1)
    assert result.summary.failures == result.final.failures == 1
    assert result.summary.runs[0].verdict.outcome == "no proven gain"
    assert "max_failures=1" in str(result)


def test_a_learner_can_play_a_seed_again_and_stop_itself(tmp_path, monkeypatch, capsys):
    plans = []

    def learn(learner, plan, *_):
        plans.append(plan)
        learner.stopped = "Enough." if plan.again else None
        return 0

    monkeypatch.setattr(Pusher, "plan", lambda *_: Plan(TEACHER, again=bool(plans)))
    monkeypatch.setattr(Pusher, "learn", learn)
    result = play(domain := Gamble(), tmp_path, steps=400)
    assert domain.seeds[3] == domain.seeds[2] != domain.seeds[1]
    assert result.summary.runs[0].played["improve"] == 2
    assert result.summary.runs[0].verdict.outcome == "better"
    assert capsys.readouterr().err == "Run 0: Enough.\n"
    assert result.summary.notes == ["1 of 1 runs: Enough."]


def test_notes_are_said_once_and_kept_across_a_resume(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pisrl_torch.jobs.training.run.inspect_episodes", lambda *_: ["A clock."])
    domain = Gamble()
    domain.notes = ["Early."]
    with in_round(5, lambda: domain.notes.append("Late.")):
        play(domain, tmp_path, runs=2, steps=400)
    result = play(Gamble(), tmp_path, resume=True, runs=2, steps=600)
    assert capsys.readouterr().err.splitlines() == result.summary.notes
    assert result.summary.notes == ["Early.", "A clock.", "Late."]


def test_bounds_on_the_correction_go_with_the_policy(tmp_path):
    play(Gamble(), tmp_path, steps=400, max_correction=0.25, max_correction_rate=[None])
    bounds = RunFolder(tmp_path).policy(0).policy.bounds
    assert (bounds.size, bounds.rate) == ((0.25,), (np.inf,))
    for bad, message in (([1, 1], "has 1 action"), (-1, "at least 0"), ("big", "a number")):
        with pytest.raises(PisrlError, match=message):
            play(Gamble(), tmp_path / "bad", max_correction_rate=bad)

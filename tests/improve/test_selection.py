"""Which policy goes to the trial. Names stand in for networks."""

import pytest

from pisrl_torch.improve.selection import Candidate, Selection
from pisrl_torch.improve.settings import SelectionSettings

LATEST = Candidate("replay", "latest", [])


def after(*blocks):
    """Each block is an update, a policy, and the level of its six returns."""
    selection = Selection(SelectionSettings())
    for update, network, level in blocks:
        for chance in (-1, 1, 0, 0, 1, -1):
            selection.note(Candidate(update, network, [level + chance]), left=80)
    selection.played = 80
    return selection


def compare(selection, scores):
    """Plays the comparison to the end of learning, and gives the policies in their order."""
    played = []
    for left in range(20, 0, -1):
        selection.schedule(LATEST, left)
        selection.played += not selection.compared
        if selection.compared:
            played.append(selection.compared[selection.turn].network)
            selection.score(scores[played[-1]])
    return played


def test_a_run_that_is_still_improving_spends_nothing_on_a_comparison():
    selection = after(("rehearsal", "early", 5), ("replay", "latest", 9))
    assert compare(selection, {}) == [] and selection.choose(LATEST) is LATEST


@pytest.mark.parametrize(("level", "chosen"), [(4.5, "latest"), (0, "best")])
def test_without_a_comparison_only_a_clear_loss_brings_an_earlier_policy_back(level, chosen):
    selection = after(("replay", "first", 3), ("replay", "best", 5), ("replay", "latest", level))
    assert selection.choose(LATEST).network == chosen


@pytest.mark.parametrize("winner", ["latest", "model-based", "model-free"])
def test_the_comparison_decides_whichever_update_made_the_policy(winner):
    selection = after(
        ("rehearsal", "model-based", 50), ("replay", "model-free", 40), ("replay", "latest", 5)
    )
    scores = dict.fromkeys(["latest", "model-based", "model-free"], 0)
    assert compare(selection, scores | {winner: 1}) == [*scores] * 3
    assert selection.choose(LATEST).network == winner


def test_a_policy_that_fails_in_the_comparison_is_not_played_again():
    selection = after(("replay", "risky", 50), ("replay", "latest", 5))
    assert compare(selection, {"latest": 0, "risky": None}).count("risky") == 1
    assert selection.choose(LATEST).network == "latest"


def test_an_extended_job_learns_on():
    selection = after(("replay", "best", 50), ("replay", "latest", 5))
    assert compare(selection, {"latest": 0, "best": 1})
    selection.schedule(LATEST, left=100)
    assert not selection.compared and selection.choose(LATEST).network == "best"

"""Reads the learner from checkpoints of versions 2 and 3, where it held its updates' parts."""

from typing import Any

import numpy as np

from pisrl_torch.core.state import saved_as
from pisrl_torch.guard.fences import Fences
from pisrl_torch.guard.guard import Guard
from pisrl_torch.guard.history import StateHistory
from pisrl_torch.improve.replay.pairs import AntitheticPairs
from pisrl_torch.improve.replay.update import ReplayUpdate
from pisrl_torch.improve.selection import Candidate, Selection
from pisrl_torch.improve.settings import DEFAULTS

KEPT = "phase stopped log_note spec options guard step_cost ladder caution on_probation"


# Classes that older files hold, and that are read only to be dropped.
RETIRED = {
    "duels": "contested waited opening margins",
    "twins": "singles noise shared judged",
    "rehearsal_twin": "noise gain",
}
for name, entries in RETIRED.items():
    saved_as(name, entries)(type(name, (), {}))


def upgrade_learner(old: dict[str, Any]) -> dict[str, Any]:
    if "selection" in old:
        return old
    old = old if "guard" in old else old | {"guard": _version_2_guard(old)}
    noise, caution, rehearsal = old["ladder"], old["caution"], old.get("rehearsal")
    price, length = old["options"].travel_price, old.get("length", caution.length)
    replay = ReplayUpdate.__new__(ReplayUpdate)
    replay.buffer, replay.networks = old["memory"], old["networks"]
    replay.noise, replay.caution, replay.pairs = noise, caution, AntitheticPairs(DEFAULTS.replay)
    replay.explored, replay.owed = old["explored"], old["owed"]
    # The teacher's travel was not stored, so the automatic price is left out.
    replay.travel_price = 0.0 if price == "auto" else float(price)
    replay.travel = replay.teacher_travel = 1.0
    update, selection = replay, Selection(DEFAULTS.selection)
    if rehearsal is not None:
        rehearsal.noise, rehearsal.caution, rehearsal.episode_length = noise, caution, length
        rehearsal.since_round = old["since_round"], old["episodes_since_round"]
        if old["duels"] is None:  # the replay update has not taken over
            update = rehearsal
        elif (network := rehearsal.exploring()) is not None:
            # One return cannot prove it better, but the best so far gets it into the comparison.
            selection.best["rehearsal"] = Candidate("rehearsal", network, [max(caution.returns)])
    return {key: old[key] for key in KEPT.split()} | {
        "rehearsal": rehearsal,
        "replay": replay,
        "update": update,
        "selection": selection,
        "length": length,
        "episodes_left": 0,
        "has_step_budget": bool(np.isfinite(old.get("learning_steps", np.inf))),
    }


def _version_2_guard(old: dict[str, Any]) -> Guard:
    options, buffer, scale, fences = old["options"], old["memory"], old["scale"], None
    if options.guard:
        history, inherited = StateHistory(len(scale)), old["inherited_fences"]
        for states in np.split(buffer["states"], np.unique(buffer["ends"])[:-1]):
            history.add(states)
        inherited = None if inherited is None else inherited.numpy()
        fences = Fences(old["limits"], history, scale, buffer.timing.n_steps, inherited)
    return Guard.of_parts(old["known"], fences, options.fade, options.guard)

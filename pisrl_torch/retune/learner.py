"""`retune`: a PID is tuned on a model if one fits. Any other gains are searched on the plant."""

from dataclasses import astuple
from typing import Any, cast

import numpy as np
import torch

from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import Record
from pisrl_torch.control.tuning import Tuning
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.plan import Plan
from pisrl_torch.retune import sheet
from pisrl_torch.retune.known_space import KnownSpace
from pisrl_torch.retune.modelling import ModelTuning
from pisrl_torch.retune.replay import Replay
from pisrl_torch.retune.search import Search
from pisrl_torch.retune.tuner import TRAVEL_FACTOR

SECONDS_PER_PATH = 1.0  # of identifying and tuning
OTHER_PID = 0.3  # of the actions' spread: a larger deviation from the described PID gets a note


@saved_as("retune", "teacher spec options running known records failures episodes modelling search")
class Retuner(Learner):
    hands_back = True
    leaves_steps_to_trial = True

    def __init__(self, setup: Setup) -> None:
        assert setup.tunable is not None
        self.teacher, self.spec, self.running = setup.tunable, setup.spec, setup.continuous
        self.options = cast(RetuneOptions, setup.config.algorithm)
        self.phase, self.stopped, self.log_note = "improve", None, None
        self.known = KnownSpace(self.spec)
        self.records = [self._record(it) for it in setup.teacher_episodes]
        self.failures = [bool(it.failed) for it in setup.teacher_episodes]
        for record, failed in sorted(
            zip(self.records, self.failures, strict=True), key=lambda it: it[1]
        ):
            self.known.add(record, failed)
        self.episodes = len(self.records)
        self.modelling: ModelTuning | None = None
        self.search: Search | None = None
        if isinstance(self.teacher, Blocks):
            bounds = None if setup.bounds is None else np.array(astuple(setup.bounds))
            parts = self.teacher, self.spec, self.options, self.records, bounds, self.running
            self.modelling = ModelTuning(*parts)
            self.log_note = self._note_on_teacher(self.teacher)
        else:
            self._start_search()

    def plan(self, rng: np.random.Generator) -> Plan:
        if self.search is not None:
            tuning, again = self.search.plan(self.known)
            return Plan(Policy(Kind.RETUNED, tuning=tuning), again=again)
        assert self.modelling is not None
        tuning, wave = self.modelling.plan(self.known, rng)
        noise = None if wave is None else torch.from_numpy(wave).float()
        return Plan(Policy(Kind.RETUNED, tuning=tuning), noise)

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        record, failed, share = self._record(episode), episode.failed, float(episode.trust.mean())
        self.known.add(record, failed)
        self.episodes += 1
        if self.search is not None:
            self.search.learn(record, failed, share, self.known, rng)
            over = self.search.is_over
        else:
            assert self.modelling is not None
            self.modelling.learn(record, failed, share, self.known)
            over = self.modelling.outcome == "tuned"
            if self.modelling.outcome and not over:
                self._start_search()
        if over:
            self.stopped = "The gains have settled."
        return 1

    @property
    def tuning(self) -> Tuning | None:
        """The result so far, unless that is the teacher."""
        if self.search is not None:
            found = self.search.controller
            return Tuning(found, self.teacher) if found else None
        result = self.modelling and self.modelling.result
        return Tuning(result.blocks, self.teacher, result.monitor) if result else None

    def policy(self) -> Policy:
        return TEACHER if self.tuning is None else Policy(Kind.RETUNED, tuning=self.tuning)

    def explorer(self) -> Policy:
        return self.policy()

    def luck(self, episode: Episode) -> float:
        return self.modelling.luck(self._record(episode)) if self.modelling else 0.0

    def work_ahead(self, steps: int) -> float:
        return 0.1 if self.search else SECONDS_PER_PATH * self.spec.action_size**2

    def findings(self) -> list[str]:
        if self.search is not None and self.tuning is None:
            return ["No gains that were tried did better than the teacher's within the bounds."]
        if self.modelling is not None and self.search is None and self.tuning is None:
            return [f"No gains were tuned, as {self.modelling.problem}. Give more steps."]
        return []

    def details(self) -> dict[str, Any]:
        details, modelling = super().details(), self.modelling
        details["method"] = "search" if self.search else "model"
        if self.search is not None and modelling is not None:
            details["note"] = (
                f"The gains were searched on the plant, as {modelling.outcome}. So their margins "
                "are not known, and max_sensitivity does not apply."
            )
        if self.tuning is not None:
            result = modelling.result if modelling else None
            details["sheet"] = sheet.of_controller(
                self.tuning.controller, self.teacher, self.spec, result
            )
            if self.search is not None:
                details["sheet"]["travel_bound"] = self.search.max_travel
        return details

    def _start_search(self) -> None:
        most = self.options.max_travel
        travel = TRAVEL_FACTOR if most == "auto" else float(most)
        given = self.spec.horizon, self.records, self.failures, self.episodes
        self.search = Search(self.teacher, travel, *given)

    def _record(self, episode: Episode) -> Record:
        states, actions = episode.observations.double().numpy(), episode.actions.double().numpy()
        fresh = isinstance(self.teacher, Blocks) and not self.running
        before = cast(Blocks, self.teacher).biases if fresh else actions[0]
        return Record(states, actions, before, episode.rewards.numpy().copy())

    def _note_on_teacher(self, teacher: Blocks) -> str | None:
        """In a live job the actions come from a controller that the gains only describe."""
        played = Replay(self.records, (), teacher, running=self.running)(teacher.tables())
        actions = np.concatenate([it.actions for it in self.records])
        if ((played.actions - actions).std(axis=0) <= OTHER_PID * actions.std(axis=0) + 1e-6).all():
            return None
        return (
            "The teacher's actions are not those of the PID that its gains describe. Check their "
            "units and dt: kp is for the action's own units, and ki and kd are in parallel form."
        )

"""The teacher and every final policy play the same seeds, which no learner has met."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from benchmarks.field import records
from benchmarks.field.records import Played, Score
from pisrl_torch import Config, Domain, PisrlError
from pisrl_torch.core.seeding import derive_seed
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.plants.base import BatchedEnv, Transition
from pisrl_torch.policy.definition import TEACHER, Policy
from pisrl_torch.policy.plan import Plan, Request

STEPS = 5000  # of the teacher's, within the next two bounds on episodes
FEWEST, MOST = 8, 50
ALIKE = 3  # so many equal episodes show a system without chance, and are enough
DELAY = 2  # samples

Player = Callable[[int], Played]  # plays the episode of a seed


class LateActions(BatchedEnv):
    """Each action reaches the plant `DELAY` samples late. Until then it gets the first one."""

    def __init__(self, env: BatchedEnv) -> None:
        self._env = env
        self._sent: deque[Tensor] = deque(maxlen=DELAY + 1)

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        self._sent.clear()
        return self._env.reset(runs, seeds)

    def teach(self, observation: Tensor) -> Tensor:
        return self._env.teach(observation)

    def tuned_teacher(self, row: int) -> Any:
        return self._env.tuned_teacher(row)  # type: ignore[attr-defined]

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        self._sent.append(action.clone())
        return self._env.step(self._sent[0], alive)

    def close(self) -> None:
        self._env.close()


def scoring_seed(episode: int) -> int:
    return derive_seed(episode)  # every learner's keys are longer


@contextmanager
def player(domain: Domain, policy: Policy) -> Iterator[Player]:
    """The teacher and the policy's guard keep their state within an episode, and start afresh."""
    with closing(make_engine(domain, Config(threads=1))) as engine:

        def play(seed: int) -> Played:
            (episode,) = engine.play([Request(0, seed, Plan(policy))])
            return Played.of(episode.total_reward, episode.actions.numpy(), episode.failed)

        yield play


def score(play: Player, episodes: int) -> Score:
    return Score.of([play(scoring_seed(episode)) for episode in range(episodes)])


def policy_score(domain: Domain, policy: Policy, teacher: Score) -> Score:
    """On the episodes that the teacher was scored on."""
    with player(domain, policy) as play:
        plain = score(play, len(teacher.returns))
    return _with_delayed(plain, domain, policy) if teacher.delayed else plain


def teacher_score(domain: Domain, path: Path, delayed: bool = False) -> Score:
    """Measured once and kept at `path`. Its length decides how many episodes the others play."""
    with player(domain, TEACHER) as play:
        played = [play(scoring_seed(0))]
        if not path.is_file():
            while not _enough(played):
                played.append(play(scoring_seed(len(played))))
            plain = Score.of(played)
            records.write(path, _with_delayed(plain, domain, TEACHER) if delayed else plain)
    kept = records.read_score(path)
    if not math.isclose(played[0].total_reward, kept.returns[0], rel_tol=1e-4):
        raise PisrlError(
            f"The teacher's first episode gives {played[0].total_reward:g}, but {path} has "
            f"{kept.returns[0]:g}. The system has changed, so delete {path.parent}."
        )
    return kept


def _with_delayed(plain: Score, domain: Domain, policy: Policy) -> Score:
    late = copy.copy(domain)
    late.make_env = lambda device: LateActions(domain.make_env(device))  # type: ignore[method-assign]
    with player(late, policy) as play:
        return replace(plain, delayed=score(play, len(plain.returns)))


def _enough(played: list[Played]) -> bool:
    if len(played) == ALIKE and len(set(played)) == 1:
        return True
    steps = sum(episode.steps for episode in played)
    return len(played) == MOST or (len(played) >= FEWEST and steps >= STEPS)

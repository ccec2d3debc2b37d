"""The teacher and every final policy play the same seeds, which no learner has met."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.field import records
from benchmarks.field.records import Played, Score
from pisrl_torch import Config, Domain, PisrlError
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.episode import Plan, Request
from pisrl_torch.policy import TEACHER, Policy
from pisrl_torch.seeding import derive_seed

STEPS = 5000  # of the teacher's, within the next two bounds on episodes
FEWEST, MOST = 8, 50
ALIKE = 3  # so many equal episodes show a system without chance, and are enough

Player = Callable[[int], Played]  # plays the episode of a seed


def scoring_seed(episode: int) -> int:
    return derive_seed(episode)  # every learner's keys are longer


@contextmanager
def player(domain: Domain, policy: Policy) -> Iterator[Player]:
    with closing(make_engine(domain, Config())) as engine:

        def play(seed: int) -> Played:
            (episode,) = engine.play([Request(0, seed, Plan(policy))])
            return Played(episode.total_reward, len(episode), episode.failed)

        yield play


def score(play: Player, episodes: int) -> Score:
    return Score.of([play(scoring_seed(episode)) for episode in range(episodes)])


def teacher_score(domain: Domain, path: Path) -> Score:
    """Measured once and kept at `path`. Its length decides how many episodes the others play."""
    with player(domain, TEACHER) as play:
        played = [play(scoring_seed(0))]
        if not path.is_file():
            while not _enough(played):
                played.append(play(scoring_seed(len(played))))
            records.write(path, Score.of(played))
    kept = records.read_score(path)
    if not math.isclose(played[0].total_reward, kept.returns[0], rel_tol=1e-4):
        raise PisrlError(
            f"The teacher's first episode gives {played[0].total_reward:g}, but {path} has "
            f"{kept.returns[0]:g}. The system has changed, so delete {path.parent}."
        )
    return kept


def _enough(played: list[Played]) -> bool:
    if len(played) == ALIKE and len(set(played)) == 1:
        return True
    steps = sum(episode.steps for episode in played)
    return len(played) == MOST or (len(played) >= FEWEST and steps >= STEPS)

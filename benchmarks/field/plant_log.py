"""A log as a plant's historian keeps it: the teacher at work, new set-points, and no rewards."""

import csv
import io
from contextlib import closing
from pathlib import Path
from typing import Any

import torch

from benchmarks.field import catalogue
from benchmarks.field.residual import seeds
from pisrl_torch import Config
from pisrl_torch.core.disk import write_atomically
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan, Request

STEPS = 20_000
EPISODES_ON_END = 5  # between two starts of the plant
STREAM = 3  # of seeds, after the rivals'


def write_log(system: str, seed: int, path: Path) -> dict[str, Any]:
    """Returns the keywords with which `train` reads it."""
    domain = catalogue.domain(system, episodes_on_end=EPISODES_ON_END)
    observations, actions = list(domain.spec.observation_names), list(domain.spec.action_names)
    rows: list[list[float]] = []
    with closing(make_engine(domain, Config(threads=1))) as engine:
        for number, world in enumerate(seeds(seed, STREAM)):
            if len(rows) >= STEPS:
                break
            (episode,) = engine.play([Request(0, world, Plan(TEACHER))])
            rows += (
                [number, *it] for it in torch.hstack([episode.states, episode.actions]).tolist()
            )
    text = io.StringIO()
    csv.writer(text).writerows([["episode", *observations, *actions], *rows[:STEPS]])
    write_atomically(path, text.getvalue().encode())
    return {"demos": path, "demo_observations": observations, "demo_actions": actions}

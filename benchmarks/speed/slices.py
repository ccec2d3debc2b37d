"""The torch engine's cost for one step, from a short slice of an episode."""

import statistics
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any
from unittest.mock import patch

from benchmarks.speed.timing import CORES
from pisrl_torch.config.training import Config
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.engines.recorders import HostRecorder
from pisrl_torch.plants.equations import EquationDomain
from pisrl_torch.policy.plan import Request


def step_seconds(
    domain: EquationDomain, requests: Sequence[Request], steps: int, **settings: Any
) -> float:
    """The median time of a step, for each run. Set-up and learning are left out."""
    sliced = replace(domain, spec=replace(domain.spec, horizon=steps))
    config = Config(engine="torch", runs=len(requests), threads=CORES, **settings)
    plans = [r.plan for r in requests]
    plans = [p if p.noise is None else replace(p, noise=p.noise[:steps]) for p in plans]
    ticks, record = [], HostRecorder.record

    def ticking(*arguments: Any) -> Any:
        ticks.append(time.perf_counter())
        return record(*arguments)

    with patch.object(HostRecorder, "record", ticking):
        engine = make_engine(sliced, config)
        engine.play([replace(r, plan=plan) for r, plan in zip(requests, plans, strict=True)])
    return statistics.median(after - before for before, after in pairwise(ticks)) / len(requests)

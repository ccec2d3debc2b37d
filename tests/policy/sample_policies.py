"""A policy of every form, for a system of three observed values and two actions."""

import math
from dataclasses import replace

import numpy as np
import torch

from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Bounds, Kind, Policy
from pisrl_torch.policy.file import write_policy
from pisrl_torch.policy.network import DeepNetwork, Network
from pisrl_torch.policy.watch import Watch, shapes

SPEC = Spec(3, (-2.0, 0.1), (2.0, 0.7), 30)


def policies(actions=2):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return torch.from_numpy(rng.standard_normal(shape, np.float32))

    cases = CaseBase(torch.tensor([1.0, 1.3, 0.3]), actions)
    states = normal(60, 3).repeat(2, 1)  # twins, of which the first must win
    cases.add(states, normal(120, actions), dangers=normal(120).clamp(0, 1))
    network = Network(
        normal(1, 3), normal(1, 3), normal(3, 5), normal(1, 5), normal(9, actions) / 4
    )
    slope = normal(3, actions)
    inputs = (normal(1, 3 + actions), normal(3 + actions, 7), normal(1, 7))
    deep = DeepNetwork(*inputs, normal(8, 20), normal(21, 16), normal(17, actions) / 8)
    linear = Network(network.centre, network.scale, normal(3, 0), normal(1, 0), normal(4, actions))
    fences = torch.cat([normal(3, 2), torch.ones(1, 2)])
    size = Bounds((0.3, math.inf)[:actions], (math.inf,) * actions)
    rate = Bounds((math.inf, 0.2)[:actions], (0.05, 0.1)[:actions])
    plain = {
        "teacher": TEACHER,
        "cases": Policy(Kind.CASES, cases, 0.4),
        "sloped": Policy(Kind.CASES, cases, 0.4, slope=slope),
        "no cases": Policy(Kind.CASES, CaseBase(cases.scale, actions), 0.4),
        "unguarded": Policy(Kind.CASES, cases, math.inf),
        "network": Policy(Kind.NETWORK, network=network),
        "linear": Policy(Kind.NETWORK, network=linear),
        "correction": Policy(Kind.CORRECTION, cases, 0.3, 2.0, network=network),
        "fenced": Policy(Kind.CORRECTION, cases, 0.3, 2.0, network=network, fences=fences),
        "deep": Policy(Kind.DEEP_CORRECTION, cases, 0.3, 2.0, deep=deep, fences=fences),
        "unfenced": Policy(Kind.DEEP_CORRECTION, cases, 0.3, 2.0, deep=deep, fences=fences[:, :0]),
    }
    return plain | {
        "risk curve": replace(plain["sloped"], fade=1.7, risk=torch.linspace(0, 0.9, 257) ** 2),
        "everywhere": replace(plain["fenced"], theta=math.inf),
        "slow teacher": replace(TEACHER, bounds=rate),
        "sized cases": replace(plain["cases"], bounds=size),
        "slow network": replace(plain["network"], bounds=rate),
        "slow deep": replace(plain["deep"], bounds=rate),
        "watched": replace(plain["deep"], theta=1.0, watch=_watch(normal, actions)),
        "slow watched": replace(plain["network"], bounds=rate, watch=_watch(normal, actions)),
    }


def _watch(normal, actions):
    """Limits at which random readings raise an alarm now and then."""
    values = {
        "integral_rate": 0.2,
        "span": 2,
        "teacher_low": -1.9,
        "teacher_high": 1.9,
        "max_offset": 0.3,
        "max_growth": 0.5,
        "jump": 4,
        "trim_rate": 0.2,
        "washout": 0.05,
        "longest_swing": 3,
        "dead_time": 1,
    }
    values |= {
        "max_repeats": 2,
        "max_missed_move": 1,
        "plant_weights": 1,
        "teacher_weights": 1,
        "dead_band": 1,
    }
    values |= {"max_plant_error": 1.0, "max_teacher_error": 0.9, "max_swings": 4, "window": 8}
    sizes = shapes(3, actions)
    parts = {name: torch.full(size, float(values.get(name, 0))) for name, size in sizes.items()}
    models = {
        name: normal(*sizes[name]) / 10
        for name in ("plant_model", "teacher_model", "set_point_model")
    }
    return Watch(**parts | models)


def saved(folder, policy, spec=SPEC, run=0, **origin):
    path = folder / f"policy_{run}.safetensors"
    write_policy(path, policy, spec, origin)
    return path

"""A policy of every form, for a system of three observed values and two actions."""

import math

import numpy as np
import torch

from pisrl_torch.cases import CaseBase
from pisrl_torch.domains.base import Spec
from pisrl_torch.network import Network
from pisrl_torch.policy import TEACHER, Kind, Policy
from pisrl_torch.storage.policy_file import write_policy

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
    return {
        "teacher": TEACHER,
        "cases": Policy(Kind.CASES, cases, 0.4),
        "sloped": Policy(Kind.CASES, cases, 0.4, slope=normal(3, actions)),
        "no cases": Policy(Kind.CASES, CaseBase(cases.scale, actions), 0.4),
        "unguarded": Policy(Kind.CASES, cases, math.inf),
        "network": Policy(Kind.NETWORK, network=network),
        "correction": Policy(Kind.CORRECTION, cases, 0.3, 2.0, network=network),
    }


def saved(folder, policy, spec=SPEC, run=0, **origin):
    path = folder / f"policy_{run}.safetensors"
    write_policy(path, policy, spec, origin)
    return path

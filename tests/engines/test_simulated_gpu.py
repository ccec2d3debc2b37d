"""The values that the device path gives, under CUDA's rules on mixing devices."""

import runpy
from pathlib import Path

import pytest
import torch

from pisrl_torch.config.training import Config
from pisrl_torch.engines.choice import make_torch_engine
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan, Request
from tests.engines.engine_kit import assert_same, engine, every_plan, short
from tests.simulated_gpu import CPU, GPU, simulated_gpu


def test_it_holds_values_and_keeps_cudas_rules():
    with simulated_gpu():
        here, there = torch.arange(3), torch.arange(3, device=GPU)
        there[1:].add_(torch.tensor(1))
        assert there[here].cpu().tolist() == torch.tensor([0, 2, 3], device=GPU).tolist()
        for mixed in (torch.add, torch.Tensor.__getitem__, lambda *both: torch.cat(both)):
            with pytest.raises(RuntimeError, match="same device"):
                mixed(here, there)
        with pytest.raises(TypeError):
            there.numpy()


@pytest.mark.parametrize(
    ("name", "steps"), [("car_parking", 8), ("pole_balancing", 8), ("helicopter", 2), ("simba", 3)]
)
def test_every_kind_of_plan_gives_the_fused_engines_episodes(name, steps):
    domain = short(name, steps)
    requests = every_plan(domain)
    with simulated_gpu():
        found = make_torch_engine(domain, Config(search="torch"), GPU).play(requests)
    assert_same(found, engine(domain, "fused").play(requests))


def test_the_example_of_a_batched_domain_plays_as_on_the_cpu():
    rail = runpy.run_path(str(Path(__file__).parents[2] / "examples/batched_domain.py"))["Rail"]()
    requests = [Request(run, run, Plan(TEACHER)) for run in range(2)]

    def play(device):
        return make_torch_engine(rail.with_horizon(5), Config(search="torch"), device).play(
            requests
        )

    with simulated_gpu():
        found = play(GPU)
    assert_same(found, play(CPU))

"""Measures each teacher and the best controller known for its domain, into references.json.

python -m benchmarks.references [DOMAIN ...]
"""

import argparse
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.controllers import business, car, pole
from benchmarks.controllers.rollouts import score
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.paper.domains import BUILT_IN, make_domain
from pisrl_torch.plants.equations import EquationDomain
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan, Request

OUTPUT = Path(__file__).with_suffix(".json")
SEEDS = range(1000)  # the same for every controller, and none of them tuned on


def summary(name: str, returns: Tensor, failed: Tensor) -> dict[str, Any]:
    return {
        name: round(float(returns.mean()), 3),
        f"{name}_standard_error": round(float(returns.std()) / len(returns) ** 0.5, 3),
        f"{name}_failures": int(failed.sum()),
    }


def measure_teacher(domain: EquationDomain) -> dict[str, Any]:
    engine = FusedEngine(domain)
    episodes = (engine.play([Request(0, seed, Plan(TEACHER))])[0] for seed in SEEDS)
    returns, failed = zip(*((each.total_reward, each.failed) for each in episodes), strict=True)
    return summary("teacher", torch.tensor(returns, dtype=torch.float64), torch.tensor(failed))


def measure_best(domain: EquationDomain) -> dict[str, Any]:
    if domain.name == "car_parking":
        return {
            **summary("best", *score(domain, car.Planner(domain, "lower"), SEEDS)),
            **summary("best_upper", *score(domain, car.Planner(domain, "upper"), SEEDS)),
            "method": "dynamic programming; best takes the lower route and best_upper the upper",
        }
    if domain.name == "pole_balancing":
        return {
            **summary("best", *score(domain, pole.regulator(domain), SEEDS)),
            "method": "linear-quadratic regulator, with weights chosen by return",
        }
    if domain.name == "simba":
        return {
            **summary("best", *score(domain, business.optimise(domain), SEEDS)),
            "method": "feedback network, trained by gradient ascent through the equations",
        }
    return {"best": None, "method": "none computed"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("domains", nargs="*", default=BUILT_IN, help="default: all of them")
    names = parser.parse_args().domains
    if unknown := [name for name in names if name not in BUILT_IN]:
        parser.error(f"unknown domain {unknown[0]!r}; choose from {', '.join(BUILT_IN)}")
    torch.set_num_threads(1)  # the tensors are small, and results stay the same on any machine size
    references = json.loads(OUTPUT.read_text()) if OUTPUT.exists() else {}
    for name in names:
        domain = make_domain(name)
        references[name] = {
            **measure_teacher(domain),
            **measure_best(domain),
            "episodes": len(SEEDS),
        }
        print(name, references[name], flush=True)
        OUTPUT.write_text(json.dumps(references, indent=2) + "\n")


if __name__ == "__main__":
    main()

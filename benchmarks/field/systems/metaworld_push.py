"""Meta-World's arm pushing a puck, taught by the package's script. Nothing counts as failure."""

import warnings
from typing import Any

import gymnasium
import metaworld  # noqa: F401  (registers its ids)
from metaworld.policies import SawyerPushV3Policy

from benchmarks.field.systems.shortcuts import skip_contact_search
from pisrl_torch import GymDomain

warnings.filterwarnings("ignore", message=".*Constant.*may be too high.*")
SCRIPT = SawyerPushV3Policy()


class Push(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self) -> None:
        task: dict[str, Any] = {"env_name": "push-v3", "seed": 0, "disable_env_checker": True}
        super().__init__(gymnasium.make("Meta-World/MT1", **task))
        skip_contact_search(self.unwrapped)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.get_wrapper_attr("seed")(seed)  # the package's reset() ignores its seed
        return self.env.reset(seed=seed, options=options)


def script(observation: Any) -> Any:
    return SCRIPT.get_action(observation.copy())  # scripts may write into their input


def domain() -> GymDomain:
    return GymDomain(teacher=script, entry_point=Push)

from contextlib import closing

from pisrl_torch import Config, FmuDomain
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan, Request

KEYS = {
    "observations": ["level"],
    "actions": {"valve": (0, 1)},
    "dt": 1.0,
    "max_steps": 20,
    "track": {"level": (0.4, 0.8)},
}


def tank(fmus, teacher=None, version=2, **keys):
    teacher = {"kp": 2, "ki": 0.2, "kd": 0} if teacher is None else teacher
    return FmuDomain(fmus / f"tank{version}.fmu", teacher, **KEYS | keys)


def play(domain, *seeds):
    """The teacher's episodes, side by side."""
    with closing(make_engine(domain, Config())) as engine:
        return engine.play([Request(run, it, Plan(TEACHER)) for run, it in enumerate(seeds or [0])])

import shutil

import numpy as np
import pytest

from pisrl_torch import Config, Ib1Options, LiteralOptions, make_domain, train
from pisrl_torch.report import style

SMALL = {
    "algorithm": LiteralOptions(),
    "runs": 1,
    "episodes": 2,
    "teacher_episodes": 2,
    "clone_episodes": 2,
    "value_episodes": 1,
    "evaluation_episodes": 2,
    "progress": False,
    "pictures": False,
}


@pytest.fixture(scope="session")
def train_small():
    return lambda domain, output, **settings: train(domain, Config(**SMALL | settings), output)


@pytest.fixture(scope="session")
def trained(tmp_path_factory, train_small):
    """Real output folders, to be read only."""
    root, car = tmp_path_factory.mktemp("trained"), make_domain("car_parking")
    for name, settings in {
        "calm": {"sigma": 0.01},
        "wild": {"sigma": 5.0, "theta": 3.0},
        "ib1": {"algorithm": Ib1Options()},
    }.items():
        train_small(car, root / "car" / name, runs=2, episodes=12, **settings)
    for name in ("pole_balancing", "helicopter"):
        train_small(make_domain(name), root / name)
    return root


@pytest.fixture
def sweep(trained, tmp_path):
    """The car's three jobs, for a test to change."""
    return shutil.copytree(trained / "car", tmp_path / "sweep")


@pytest.fixture
def blank_pictures(monkeypatch):
    """For tests of the page alone: drawing its pictures takes most of a report's time."""
    monkeypatch.setattr(style, "pixels", lambda figure: np.zeros((1, 1, 3), np.uint8))

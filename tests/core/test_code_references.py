import sys

import pytest

from pisrl_torch.core.user_code import references
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.domain_keys import domain_from_keys
from pisrl_torch.plants.gym.domain import GymDomain
from tests.plants.toy_systems import play

PLANT = """
import gymnasium
from gymnasium.envs.classic_control import PendulumEnv
from plant_gains import TORQUE

gymnasium.register("OwnPlant-v0", PendulumEnv, max_episode_steps=3)

def make(g):
    return gymnasium.wrappers.TimeLimit(PendulumEnv(g=g), 3)

def act(observation):
    return TORQUE

def always(*step):
    return True
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("gymnasium.envs.registration.registry", {})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.py").write_text(PLANT)
    (tmp_path / "plant_gains.py").write_text("TORQUE = 0.5")
    yield
    for name in ("plant", "plant_gains"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("source", ["plant.py", "plant"])
def test_options_make_the_same_domain_from_another_folder(source, tmp_path, monkeypatch):
    keys = {"entry_point": f"{source}:make", "teacher": f"{source}:act", "kwargs": {"g": 1.0}}
    domain, anchored = GymDomain(**keys, failure=f"{source}:always"), references.anchored(keys)
    assert anchored == {key: domain.options[key] for key in keys}
    monkeypatch.chdir(tmp_path.parent)
    [episode] = play(domain_from_keys("gym", domain.options))
    assert (episode.actions.tolist(), episode.failed) == ([[0.5]], True)


def test_a_file_can_register_the_environment():
    assert GymDomain("plant.py:OwnPlant-v0", lambda o: 0.0).spec.horizon == 3


def test_files_of_one_name_stay_apart_and_hide_no_library(tmp_path):
    for number in (1, 2):
        (tmp_path / f"v{number}").mkdir()
        (tmp_path / f"v{number}" / "json.py").write_text(f"GAIN = {number}")
    assert [references.load(f"v{number}/json.py:GAIN", "key") for number in (1, 2)] == [1, 2]
    assert hasattr(sys.modules["json"], "loads")


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("plant.py", "Give file.py:name"),
        ("plants.py:act", "there is no file"),
        ("no_such_module:act", "there is no module"),
        ("plant.py:acts", "Did you mean act"),
        ("broken.py:act", r"(?s)ZeroDivisionError.*broken.py, line 2"),
        ("<function>", "without a name"),
    ],
)
def test_a_bad_reference_gets_a_clear_message(reference, message, tmp_path):
    (tmp_path / "broken.py").write_text("\nGAIN = 1 / 0")
    with pytest.raises(PisrlError, match=message):
        references.load(reference, "domain.teacher")

"""A batched domain of the user's, from the command line."""

import runpy
import shutil
from pathlib import Path

import pytest

from pisrl_torch import Config, train
from pisrl_torch.jobs.commands import evaluate
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import SMALL, words

EXAMPLE = Path(__file__).parents[3] / "examples" / "batched_domain.py"
BRIEF = {"runs": 1, "episodes": 2, "clone_episodes": 1, "value_episodes": 1}
GIVEN = words(**BRIEF)[1:]


def rows(folder):
    return (Path(folder) / "episodes.csv").read_text()


@pytest.fixture(scope="module")
def gusty(tmp_path_factory):
    domain = runpy.run_path(str(EXAMPLE))["Rail"](gust=0.3)
    return rows(train(domain, Config(**SMALL | BRIEF), tmp_path_factory.mktemp("gusty")).folder)


@pytest.fixture(autouse=True)
def _files(_in_a_scratch_folder):
    shutil.copy(EXAMPLE, "rails.py")
    Path("mine/domain").mkdir(parents=True)
    Path("mine/domain/rail.yaml").write_text("_target_: rails.Rail\ngust: 0.3\n")


@pytest.mark.parametrize(
    "domain",
    [
        "domain._target_=rails.Rail +domain.gust=0.3",
        "domain=batched +domain._target_=rails.py:Rail +domain.gust=0.3",
        "--config-dir mine domain=rail",
    ],
)
def test_a_target_trains_as_the_class_does_in_python(domain, gusty):
    assert run([*domain.split(), *GIVEN, "hydra.run.dir=job"]) == 0
    assert rows("job") == gusty


def test_a_domain_may_be_named_as_an_object(gusty):
    Path("ready.py").write_text("from rails import Rail\nrail = Rail(gust=0.3)\n")
    assert run(["domain._target_=ready.py:rail", *GIVEN, "hydra.run.dir=job"]) == 0
    assert rows("job") == gusty


def test_a_class_is_swept_resumed_from_elsewhere_and_scored_only_on_trust(gusty, monkeypatch):
    sweep = ["-m", "domain=rails.py:Rail", "domain.gust=0.1,0.3", "hydra.sweep.dir=sweep"]
    assert run([*sweep, *GIVEN]) == 0
    assert rows("sweep/0") != rows("sweep/1") == gusty
    monkeypatch.chdir("sweep")
    assert run(["resume=1", "episodes=3"]) == 0
    assert run(["resume=1", "domain.gust=0.1"]) == 1
    assert RunFolder(Path("1")).summary.phases["improve"].episodes == 3
    with pytest.raises(SystemExit, match="--trust-code"):
        evaluate.main(["1"])
    evaluate.main(["1", "--trust-code", "domain.gust=0.2", "--episodes", "2"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("domain=rails.py:Rail domain.gusts=1", "Did you mean domain.gust?"),
        ("domain=rails.py:Rail +domain.mass=1", "unexpected keyword argument 'mass'"),
        ("domain=rails.py:RailEnv", "Give domain.device=VALUE"),
        ("domain=rails.py:Rail experiment=rivals", "values only for these domains"),
    ],
)
def test_a_mistake_is_named(given, message, capsys):
    assert run(given.split()) == 1
    assert message in capsys.readouterr().err

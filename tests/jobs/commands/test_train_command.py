import sys
import warnings
from dataclasses import fields
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

from pisrl_torch import Config, PlusOptions, make_domain
from pisrl_torch.config.recipe import algorithm_settings, plain
from pisrl_torch.config.training import EVERY_ALGORITHM
from pisrl_torch.jobs.commands import train
from pisrl_torch.jobs.commands.composing import CONF
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.paper.domains import BUILT_IN
from pisrl_torch.storage.run_folder import RunFolder, find_run_folders
from tests.small_jobs import results, train_car, words

# The teacher breaks down in the third improvement episode, for as long as a file says so.
CONTROLLER = """
from pathlib import Path

class Damper:
    episodes = 0

    def reset(self):
        self.episodes += 1

    def act(self, observation):
        if self.episodes == 14 and Path(__file__).with_name("broken").exists():
            raise OSError("the sensor is loose")
        return -0.5 * observation[2:]
"""


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("sigmaa=1", "Did you mean sigma?"),
        ("+sigmaa=1", "Did you mean sigma?"),
        ("wind=calm", "Did you mean domain.wind?"),
        ("algorithm.gama=1", "Did you mean algorithm.gamma?"),
        ("domain=helicoptr", "Did you mean helicopter?"),
        ("algorithm=plus", "Choose from: evolutionary"),
        ("sigma=-1", "at least 0"),
        ("sigma=nan", "at least 0"),
        ("runs=0", "at least 1"),
        ("runs=2.5", "whole number"),
        ("sigma=1,2", "Add -m"),
        ("sigma 1", "key=value"),
        ("domain.wind=gale", "Unknown wind"),
        ("domain=gym domain.id=Pendulum-v1", "No teacher"),
        ("experiment=risk_levels domain=gym", "values only for these domains: car_parking, pole"),
        ("experiment=cloning domain=fmu", "takes teacher_episodes from the paper"),
        ("domain=batched", "Give domain._target_=VALUE"),
        ("domain=missing.py:Rail", "there is no file"),
        ("domain._target_=collections.OrderedDict", "Name a Domain's class"),
        ("demos=missing.csv", "there is no file"),
        ("resume=nowhere", "no job or sweep"),
        ("hydra.run.dir=/dev/null/job", "Could not write"),
        ("-m sigma=1,-1", "at least 0"),
        ("-m seed=1,2 hydra.sweep.subdir=same", "its own folder"),
        (f"device=cuda:{torch.cuda.device_count()}", "no such GPU"),
    ],
)
def test_bad_config_gets_one_line_and_leaves_nothing(given, message, capsys):
    assert run(given.split()) == 1
    out, err = capsys.readouterr()
    assert message in err
    assert (out, len(err.splitlines())) == ("", 1)
    assert not list(Path().glob("outputs/*"))


def test_help_lists_every_setting(start):
    command = start("algorithm=pisrl_plus", "--help")
    text = command.output()
    assert command.returncode == 0
    assert all(f"{field.name}:" in text for field in (*fields(Config), *fields(PlusOptions)))
    assert "domain: batched, car_parking, fmu, gym, helicopter" in text


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_domains_config_has_the_librarys_defaults(name):
    config = OmegaConf.load(CONF / "domain" / f"{name}.yaml")
    assert config == {"name": name, **make_domain(name).options}


@pytest.mark.parametrize("name", EVERY_ALGORITHM)
def test_an_algorithms_config_has_the_keys_and_defaults_of_its_options(name):
    config = OmegaConf.to_container(OmegaConf.load(CONF / "algorithm" / f"{name}.yaml"))
    assert config == plain(algorithm_settings(EVERY_ALGORITHM[name]()))


def test_the_command_trains_like_the_library_and_says_how_it_went(capsys):
    label = "café (low, 2)"
    assert run(words(sigma="9e-3", progress=True, label=label)) == 0
    (folder,) = find_run_folders(["outputs"])
    assert results(folder.path) == results(train_car("library", sigma=0.009).folder)
    out, err = capsys.readouterr()
    assert out.split("\n")[1].startswith(f"{label} on car_parking: 2 runs")
    assert all(f"\n{title} " in out for title in ("teacher", "clone", "final policy"))
    assert f"tensorboard --logdir {folder.path}" in out
    assert all(text in err for text in ("engine", "100%", "left, return", "failures 0"))


def test_an_experiment_of_the_users_own():
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/calm.yaml").write_text(
        "# @package _global_\npaper: {low: 9e-4}\nsigma: ${paper.low}\ndomain: {noise: 0.5}\n"
    )
    assert run(["--config-dir", "mine", "+experiment=calm", *words(), "hydra.run.dir=job"]) == 0
    summary = RunFolder(Path("job")).summary
    assert (summary.config["sigma"], summary.domain_settings["noise"]) == (9e-4, 0.5)


def test_resume_takes_the_same_settings_or_more_episodes_but_no_change(capsys):
    given, folder = words(sigma=0.5, **{"domain.noise": 2}), "my job (1)"
    assert run([*given, f"hydra.run.dir={folder}"]) == 0
    assert run([*given, f"resume={folder}"]) == 0
    for change in ("sigma=null", "domain.noise=1.0", "domain=simba", "algorithm=ib1"):
        assert run([f"resume={folder}", change]) == 1
        assert f"changed config: {change.split('=')[0]} was" in capsys.readouterr().err
    assert run([f"resume={folder}", "episodes=20"]) == 0
    summary = RunFolder(Path(folder)).summary
    assert (summary.phases["improve"].episodes, summary.config["sigma"]) == (40, 0.5)


def test_a_job_outlives_an_error_in_the_users_code_and_resumes_from_elsewhere(capsys, monkeypatch):
    Path("damper.py").write_text(CONTROLLER)
    Path("broken").touch()
    given = words(domain="gym", checkpoint_seconds=0)
    given += ["domain.id=Pendulum-v1", "domain.teacher=damper.py:Damper", "domain.max_steps=20"]
    given += ["domain.kwargs.g=5"]
    assert run([*given, "hydra.run.dir=job"]) == 1
    err = capsys.readouterr().err
    assert "the sensor is loose" in err
    assert f"resume={Path('job').absolute()}" in err
    Path("broken").unlink()
    assert run([*given, "hydra.run.dir=whole"]) == 0
    monkeypatch.chdir("whole")
    assert run(["resume=../job"]) == 0
    assert results(Path("../job")) == results(Path())


def test_a_warning_names_its_line_only_if_that_is_the_users(monkeypatch):
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    monkeypatch.setattr(sys, "argv", ["pisrl-train", "--help"])
    with pytest.raises(SystemExit):
        train.main()
    assert warnings.formatwarning("Odd.", UserWarning, train.__file__, 3) == "Warning: Odd.\n"
    assert warnings.formatwarning("Odd.", UserWarning, "pid.py", 3).startswith("pid.py:3: ")

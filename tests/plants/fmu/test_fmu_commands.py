"""From an FMU and three gains to a verdict and a score, with no Python."""

import shutil

import pytest

from pisrl_torch import PisrlError
from pisrl_torch.jobs.commands import composing
from pisrl_torch.jobs.commands.arguments import parse_arguments, setting_of
from pisrl_torch.jobs.commands.evaluate import _domain_keys
from pisrl_torch.jobs.commands.evaluate import main as evaluate
from pisrl_torch.jobs.commands.scoring import recorded_domain
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.policy.file import read_policy
from pisrl_torch.storage.run_folder import RunFolder
from tests.plants.fmu.fmu_kit import play
from tests.small_jobs import words

PLANT = [
    *("domain.file=my tank.fmu", "domain.observations=[level,pipe.demand]", "domain.max_steps=10"),
    *("domain.actions.valve=[0,1]", "domain.track.level=[0.4,0.8]", "domain.limits.level=[0,1]"),
    *("domain.disturbances.pipe.demand=[0.01,0.02]", "domain.parameters.feeds[1]=0.001"),
    *("domain.teacher.kp=2", "domain.teacher.ki=0.1", "domain.teacher.kd=0"),
]


@pytest.fixture(scope="module")
def job(fmus, tmp_path_factory):
    home = tmp_path_factory.mktemp("job")
    shutil.copy(fmus / "tank3.fmu", home / "my tank.fmu")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        assert run([*words(domain="fmu", runs=1, episodes=3), *PLANT, "hydra.run.dir=out"]) == 0
    return home / "out"


def test_one_command_gives_a_verdict_and_its_job_goes_on_from_any_folder(job):
    assert run([f"resume={job}", "episodes=4"]) == 0
    assert RunFolder(job).summary.runs[0].verdict is not None
    assert RunFolder(job).summary.spec["observation_units"] == ["m", "m/s", "m"]


def test_a_stored_policys_fmu_runs_only_if_it_is_trusted_or_named_again(job, capsys):
    with pytest.raises(SystemExit, match=r"(?s)domain.file=.*my tank.fmu.*--trust-code"):
        evaluate([str(job)])
    for consent in ("--trust-code", f"domain.file={job.parent / 'my tank.fmu'}"):
        evaluate([str(job), "--episodes", "2", consent])
        assert "PID(kp=2, ki=0.1, kd=0)" in capsys.readouterr().out


@pytest.mark.parametrize("key", ["teacher", "reward", "failure"])
def test_naming_the_plant_does_not_trust_other_stored_code(job, key):
    stored = read_policy(job / "policy_0.safetensors").origin["domain"]
    code = "other.fmu" if key == "teacher" else "other.py:run"
    with pytest.raises(PisrlError, match=rf"(?s)domain.{key}=other.*--trust-code"):
        recorded_domain(stored | {key: code}, {"file": stored["file"]}, trust_code=False)


def test_a_change_of_one_gain_or_range_leaves_the_others(job):
    stored = read_policy(job / "policy_0.safetensors").origin["domain"]
    changes = {"teacher": {"kp": 3}, "disturbances": {"pipe": {"demand": 0.03}}}
    domain = recorded_domain(stored, changes, trust_code=True)
    assert "PID(kp=3, ki=0.1, kd=0)" in domain.describe()
    assert play(domain)[0].observations[0, 1] == pytest.approx(0.03)


def test_names_with_signs_and_whole_dictionaries_pass_the_command_line():
    given = ["domain=fmu", "domain.teacher={kp:2,ki:1}", "domain.observations=[der(x),y[1]]"]
    given += ["domain.limits.der(tank.h)=[null,1]", "domain.limits.A[1,2]=[0,1]"]
    with composing.started_hydra() as loader:
        config = composing.compose(loader, parse_arguments(given).overrides)
        domain = composing.settings_of(config)["domain"]
    assert domain["teacher"] == {"kp": 2, "ki": 1}
    assert domain["observations"] == ["der(x)", "y[1]"]
    assert domain["limits"] == {"der(tank.h)": [None, 1], "A[1,2]": [0, 1]}


@pytest.mark.parametrize(
    ("word", "key", "value"),
    [
        (
            "observations=[y,T[2,1],der(tank[1].h)]",
            "observations",
            ["y", "T[2,1]", "der(tank[1].h)"],
        ),
        ("actions=[u[1], u[2]]", "actions", {"u[1]": None, "u[2]": None}),
        ("actions={u[1,2]:[0,1],v:null}", "actions", {"u[1,2]": [0, 1], "v": None}),
        ("teacher.measure=tank[1].level", "teacher", {"measure": "tank[1].level"}),
        ("teacher={kp:2,measure:der(x)}", "teacher", {"kp": 2, "measure": "der(x)"}),
        ("teacher.u[1].measure=T[2,1]", "teacher", {"u[1].measure": "T[2,1]"}),
        ("teacher_variables.x[1]=pv[1]", "teacher_variables", {"x[1]": "pv[1]"}),
        (
            "teacher_kwargs.inputs=[der(x),2,'a,b']",
            "teacher_kwargs",
            {"inputs": ["der(x)", 2, "a,b"]},
        ),
        ("track.T[2,1]=[1,1e3]", "track", {"T[2,1]": [1, 1000]}),
    ],
)
def test_names_with_signs_work_in_any_value_of_both_commands(word, key, value):
    with composing.started_hydra() as loader:
        overrides = parse_arguments(["domain=fmu", f"domain.{word}"]).overrides
        assert composing.settings_of(composing.compose(loader, overrides))["domain"][key] == value
    assert _domain_keys([f"domain.{word}"]) == {key: value}


def test_columns_keep_their_brackets_and_such_a_name_can_be_swept():
    columns = ["demo_observations=[[PLC]PV,Data(:,1),T (deg C)]", "demo_actions=[PLC]u[2]"]
    assert [setting_of(it)[1] for it in columns] == [
        ["[PLC]PV", "Data(:,1)", "T (deg C)"],
        ["[PLC]u[2]"],
    ]
    swept = parse_arguments(
        ["-m", "domain.parameters.A[1,2]=1,[2,3]", "domain.teacher.measure=a[1,2]"]
    )
    assert swept.several_values == [r"++domain.parameters={A\[1\,2\]:1},{A\[1\,2\]:[2,3]}"]

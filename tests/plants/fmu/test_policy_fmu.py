"""The policy as an FMU, driven by FMPy as any other tool would drive it."""

import math
import zipfile
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
import torch
from fmpy.validation import validate_fmu

from pisrl_torch import PisrlError, load_policy
from pisrl_torch.deploy.export.fmu_export import export_fmu
from pisrl_torch.deploy.export.packing import compile_binary, find_compiler
from pisrl_torch.jobs.commands.evaluate import main as evaluate
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Bounds
from pisrl_torch.policy.file import read_policy
from pisrl_torch.policy.watch import Reason
from tests.plants.fmu.fmu_kit import tank
from tests.policy.sample_policies import SPEC, policies, saved

INPUTS = ("level", "inflow", "level_setpoint", "teacher_valve")


def plant(fmus):
    return tank(fmus, observations=["level", "inflow"], dt=0.5, max_steps=60)


@pytest.fixture(scope="module")
def exported(fmus, tmp_path_factory):
    """A folder with a policy whose guard has a memory."""
    folder = tmp_path_factory.mktemp("exported")
    domain = plant(fmus)
    watched = policies(actions=1)["watched"]
    cases = CaseBase(torch.ones(3), 1)
    cases.add(torch.tensor([[0.5, 0.05, 0.6]]), torch.zeros(1, 1))
    parts = {"cases": cases, "theta": 0.15, "fences": watched.fences[:, :0]}
    policy = replace(watched, **parts, bounds=Bounds((1.0,), (0.02,)))
    saved(folder, policy, domain.spec, layout=domain.layout)
    evaluate([str(folder), "--fmu", str(folder / "policy.fmu")])
    return folder


class Running:
    def __init__(self, path, folder, **options):
        description = fmpy.read_model_description(path)
        self.references = {it.name: it.valueReference for it in description.modelVariables}
        self.fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder), description, **options)
        self.start()

    def start(self):
        self.fmu.setupExperiment()
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, *values):
        self.fmu.setReal([self.references[name] for name in INPUTS], list(map(float, values)))

    def get(self):
        [reason] = self.fmu.getInteger([self.references["reason"]])
        return *self.fmu.getReal([self.references["valve"], self.references["risk"]]), reason


@contextmanager
def running(exported, folder, **options):
    controller = Running(exported / "policy.fmu", folder, **options)
    yield controller
    controller.fmu.freeInstance()


def test_fmpy_validates_it_and_finds_names_units_sources_and_the_sample_time(exported):
    path = str(exported / "policy.fmu")
    assert validate_fmu(path) == []
    assert set(fmpy.supported_platforms(path)) == {"c-code", fmpy.platform}
    description = fmpy.read_model_description(path)
    assert [(it.name, it.causality, it.unit) for it in description.modelVariables] == [
        *zip(INPUTS, ["input"] * 4, ("m", "m/s", "m", "1"), strict=True),
        *zip(("valve", "risk", "reason"), ["output"] * 3, ("1", None, None), strict=True),
        ("hand_over", "parameter", None),
    ]
    assert float(description.defaultExperiment.stepSize) == 0.5


@pytest.mark.parametrize("reads_before_the_step", [True, False])
def test_in_a_closed_loop_it_acts_as_the_loaded_policy_does(
    fmus, exported, tmp_path, reads_before_the_step
):
    loaded, corrections = load_policy(exported), []
    with closing(plant(fmus)._new_env()) as env, running(exported, tmp_path) as controller:
        for seed in range(2):
            observation, _ = env.reset(seed=seed)
            for step in range(60):
                taught = np.float32([0.3 + observation[2] - observation[0]])
                controller.set(0, 0, 0, 1)  # a master may try values before it settles
                controller.get()
                controller.set(*observation, *taught)
                before = controller.get() if reads_before_the_step else None
                controller.fmu.doStep(step * 0.5, 0.5)
                valve, risk, reason = controller.get()
                assert before in (None, (valve, risk, reason))
                decision = loaded.act(observation, taught)
                assert (valve, risk) == pytest.approx((*decision.action, decision.risk), abs=1e-5)
                assert Reason(reason).word == decision.reason
                corrections.append(valve - taught[0])
                observation = env.step(np.float32([valve]))[0]
            loaded.reset()
            controller.fmu.reset()
            controller.start()
    assert np.abs(corrections).max() > 0.03  # more than one step may add


def test_a_saved_state_takes_it_back_and_a_lost_reading_hands_over(exported, tmp_path):
    with running(exported, tmp_path) as controller:
        fmu = controller.fmu

        def steps(count, level=0.5):
            for step in range(count):
                controller.set(level, 0.05, 0.6, 0.5)
                fmu.doStep(step * 0.5, 0.5)
                yield controller.get()

        state = fmu.getFMUstate()
        first = list(steps(3))
        assert first[0] != first[1]
        copy = fmu.deSerializeFMUstate(fmu.serializeFMUstate(state))
        for it in (state, copy):
            fmu.setFMUstate(it)
            assert list(steps(3)) == first
            fmu.freeFMUstate(it)
        fmu.reset()
        controller.start()
        fmu.setBoolean([controller.references["hand_over"]], [True])
        assert list(steps(1))[-1][1:] == (1.0, Reason.ASKED)
        fmu.setBoolean([controller.references["hand_over"]], [False])
        assert list(steps(30, np.nan))[-1] == (0.5, 1.0, Reason.LOST_READING)


def actions_over_time(controller, size, end):
    """The action after each step, by the time in hundredths, while the inputs stay."""
    actions = {}
    for step in range(round(end / size)):
        controller.set(0.5, 0.05, 0.6, 0.5)
        controller.get()
        controller.fmu.doStep(step * size, size)
        actions[round(100 * (step + 1) * size)] = controller.get()[0]
    return actions


@pytest.mark.parametrize("size", [0.05, 0.3, 0.50001, 1.0, 0.75])
def test_it_acts_once_for_each_sample_time_whatever_the_masters_step(exported, tmp_path, size):
    said = []
    with running(exported, tmp_path, logger=lambda *parts: said.append(parts[-1])) as controller:
        at_samples = actions_over_time(controller, 0.5, 3)
        controller.fmu.reset()
        controller.start()
        actions = actions_over_time(controller, size, 3)
    assert len(set(at_samples.values())) > 1
    assert actions == {time: at_samples[50 * math.ceil(time / 50)] for time in actions}
    assert said == [b"Steps above the sample time of 0.5 repeat inputs."] * (size > 0.6)


def test_between_samples_new_inputs_change_nothing(exported, tmp_path):
    with running(exported, tmp_path) as controller:
        [held] = actions_over_time(controller, 0.25, 0.25).values()
        controller.set(0.5, 0.05, 0.6, 0.9)
        assert controller.get()[0] == held
        controller.fmu.doStep(0.25, 0.25)
        assert controller.get()[0] == held
        controller.set(0.5, 0.05, 0.6, 0.9)
        assert controller.get()[0] == pytest.approx(0.9, abs=0.05)


def test_a_sample_time_may_be_given_only_where_none_is_stored(exported, tmp_path):
    file = read_policy(exported / "policy_0.safetensors")
    with pytest.raises(PisrlError, match=r"trained with a sample time of 0\.5"):
        export_fmu(file, tmp_path / "policy.fmu", dt=0.1)
    saved(tmp_path, file.policy, file.spec)
    runs = []
    for given in ([], ["--dt", "0.5"]):
        evaluate([str(tmp_path), "--fmu", str(tmp_path / "policy.fmu"), *given])
        with running(tmp_path, tmp_path / f"unpacked_{len(given)}") as controller:
            runs.append(list(actions_over_time(controller, 0.25, 2).values()))
    assert runs[1] == list(np.repeat(runs[0][:4], 2)) != runs[0]


@pytest.mark.parametrize("form", ["{} -O1", '"{}" -O1'])
def test_a_compilers_path_may_hold_spaces_and_backslashes(tmp_path, monkeypatch, form):
    compiler = tmp_path / r"Program Files\\LLVM\clang.exe"
    compiler.touch(0o700)
    monkeypatch.setenv("CC", form.format(compiler))
    assert find_compiler() == [str(compiler), "-O1"]


def test_any_names_stay_text_and_without_a_compiler_the_sources_remain(tmp_path, monkeypatch):
    odd = '"/><Real/> & ]]> */ é $guid'
    spec = replace(
        SPEC,
        observation_names=(odd, "line\nbreak\0", "valve"),
        action_names=("valve", "risk"),
        observation_units=(odd, "", ""),
    )
    file = read_policy(saved(tmp_path, policies()["correction"], spec))
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        notes = export_fmu(file, path := tmp_path / "2nd try.fmu")
    assert validate_fmu(str(path)) == []
    description = fmpy.read_model_description(path)
    assert [it.name for it in description.modelVariables] == [
        *(odd, r"line\nbreak\x00", "valve_2", "teacher_valve", "teacher_risk"),
        *("valve", "risk_2", "risk", "reason", "hand_over"),
    ]
    assert description.modelVariables[0].unit == odd
    assert "valve_2" in notes[1] and "fmpy compile" in notes[2]
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path / "unpacked")
    strict = ["-O0", "-Wall", "-Wextra", "-pedantic", "-Werror"]
    compile_binary(tmp_path / "unpacked", description.coSimulation.modelIdentifier, flags=strict)


def test_the_sample_of_version_2_has_the_ports_and_the_actions_of_an_fmu_of_today(tmp_path):
    def ports_and_actions(path):
        folder, model = tmp_path / path.stem, fmpy.read_model_description(path)
        compile_binary(Path(fmpy.extract(path, folder)), model.coSimulation.modelIdentifier)
        fmu, outputs = fmpy.instantiate_fmu(str(folder), model), []
        for step, level in enumerate([0.5, 0.55, 0.6, 0.6, 0.6]):
            fmu.setReal(range(4), [level, 0.7, 3, 0.6])
            for half in 0, 0.5:  # it acts once for each sample time
                fmu.doStep(step + half, 0.5)
            outputs.append(fmu.getReal([4])[0])
        fmu.freeInstance()
        return [(it.name, it.valueReference, it.type) for it in model.modelVariables], outputs

    samples = Path(__file__).parents[2] / "data" / "formats"
    load_policy(samples / "policy_version_3.safetensors").export_fmu(tmp_path / "today.fmu", dt=1)
    ports, actions = ports_and_actions(samples / "policy_fmu_version_2.fmu")
    assert actions == pytest.approx([0.8, 0.6, 0.4, 0.4, 0.586081], abs=1e-6)
    assert ports_and_actions(tmp_path / "today.fmu") == (ports, pytest.approx(actions))

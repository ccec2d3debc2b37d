from dataclasses import replace

import numpy as np
import pytest

from pisrl_torch import PisrlError, load_policy
from pisrl_torch.control.blocks import Blocks, Feedforward
from pisrl_torch.control.pid import Loop
from pisrl_torch.control.tuning import Tuning
from pisrl_torch.policy.definition import Kind, Policy
from tests.policy.c_programs import run_in_c
from tests.policy.sample_policies import SPEC, policies, saved
from tests.retune.kit import Heater, Pi, play


def two_loops(bounds=None):
    sides = list(zip(SPEC.action_low, SPEC.action_high, strict=True))
    loops = Loop(0, 0, 0, 0.1, 0, 2, *sides[0]), Loop(0, 0, 0, 0.0, 1, 0.3, *sides[1])
    old = Blocks(tuple(it.with_gains(0.1, 0.01, 0.0, 0.5) for it in loops), 0.5)
    new = tuple(it.with_gains(0.3, 0.1, 0.2, 0.5) for it in loops)
    extras = (Feedforward(2, 1, 0.4, 2.0, 5.0, 1.5),), ((0, 1, 0.5), (1, 0, -0.2))
    return Tuning(Blocks(new, 0.5, *extras), old, bounds=bounds)


@pytest.mark.parametrize("kind", ["plain", "bounded", "with a network"])
def test_c_acts_as_python_does(kind, tmp_path):
    policy = Policy(
        Kind.RETUNED, tuning=two_loops(((0.3, np.inf), (0.1, 0.2)) if kind == "bounded" else None)
    )
    seen = np.random.default_rng(0).standard_normal((100, 3), np.float32)
    if kind == "with a network":
        network = next(it for it in policies().values() if it.kind == Kind.DEEP_CORRECTION)
        policy = replace(network, tuning=policy.tuning)
    else:
        seen[40:43, 0] = np.nan
    loaded = load_policy(saved(tmp_path, policy))
    expected = [loaded.act(row, hand_over=bool(np.isnan(row).any())) for row in seen]
    loaded.export_c(tmp_path / "policy.h")
    actions, risks = run_in_c(tmp_path, seen, np.zeros((100, 2)))
    assert actions == pytest.approx(np.array([it.action for it in expected]), abs=1e-5)
    assert risks == pytest.approx([it.risk for it in expected], abs=1e-5) and risks.min() < 1


def test_c_and_an_fmu_go_back_to_the_old_gains_as_python_does(pid_job, tmp_path):
    policy = load_policy(pid_job.folder)
    seen, expected, _ = play(policy, Heater(gain=2.5), steps=400)
    policy.export_c(tmp_path / "policy.h")
    actions, risks = run_in_c(tmp_path, seen[:-1], np.zeros((400, 1)))
    assert actions == pytest.approx(expected, abs=1e-3) and set(risks) == {0, 1}
    fmpy = pytest.importorskip("fmpy")
    policy.export_fmu(tmp_path / "retuned.fmu")
    folder = fmpy.extract(tmp_path / "retuned.fmu", tmp_path / "unpacked")
    fmu = fmpy.instantiate_fmu(folder, fmpy.read_model_description(folder))
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    for now, (row, action) in enumerate(zip(seen, expected, strict=False)):
        fmu.setReal([0, 1, 2], row.tolist())
        assert fmu.getReal([4]) == pytest.approx(action, abs=1e-3)
        fmu.doStep(now * Heater.dt, Heater.dt)
    fmu.freeInstance()


def test_what_an_export_cannot_hold_is_refused(pid_job, code_job, tmp_path):
    with pytest.raises(PisrlError, match=r"Set them in its code: gains.p = "):
        load_policy(code_job.folder, teacher=Pi).export_c(tmp_path / "policy.h")
    pytest.importorskip("onnx")
    with pytest.raises(PisrlError, match="ONNX cannot hold"):
        load_policy(pid_job.folder).export_onnx(tmp_path / "policy.onnx")

"""The guard's alarms and hand-over in `load_policy`, `LiveJob`, ONNX and C."""

import pickle
import subprocess
import warnings
from functools import cache

import numpy as np
import pytest
from numba.core.event import install_recorder

from pisrl_torch import LiveJob, PisrlError, load_policy
from pisrl_torch.policy.file import write_policy
from pisrl_torch.policy.plan import Plan
from pisrl_torch.policy.watch import Reason
from tests.guard.loops import Pi, Vessels, frozen, guarded, proportional, run, spec_of
from tests.policy.c_programs import DRIVER, build

STEPS = 900


def saved(folder, policy, count=1):
    write_policy(folder / "policy_0.safetensors", policy, spec_of(Vessels(count)), {})
    return load_policy(folder)


@cache
def eventful():
    """A policy, and a run of it with a lost reading, a stuck one, a new gain and more delay."""
    policy, plant, freeze = guarded(Pi, 5.0, -0.8, count=2), Vessels(2), frozen(80, 95, position=1)

    def sensor(step, seen):
        return np.r_[np.nan, seen[1:]] if 40 <= step < 50 else freeze(step, seen)

    def event(step):
        plant.gain = 0.7 if 150 <= step < 200 else 1.0
        plant.queue += plant.queue[-1:] or [np.full(2, 0.5)] if 700 <= step < 703 else []

    trace = run(plant, Pi(), policy, STEPS, sensor=sensor, event=event)
    assert {"", "lost_reading", "stuck_reading", "plant_changed", "returning"} <= set(trace.reasons)
    return policy, trace, np.float32(trace.seen), np.float32(trace.teacher_action)


def in_python(loaded, seen, teacher_action, folder):
    steps = []
    for step, row in enumerate(seen):
        if step == 170:
            loaded = pickle.loads(pickle.dumps(loaded))
        decision = loaded.act(row, teacher_action[step], hand_over=np.isnan(row).any())
        steps.append((decision.action, decision.reason))
    return zip(*steps, strict=True)


def in_onnx(loaded, seen, teacher_action, folder):
    runtime = pytest.importorskip("onnxruntime")
    loaded.export_onnx(folder / "policy.onnx", stateful=True)
    session, steps = runtime.InferenceSession(folder / "policy.onnx"), []
    memory = np.zeros((1, session.get_inputs()[2].shape[1]))
    for row, asked in zip(seen[:, None], teacher_action[:, None], strict=True):
        inputs = {"observation": row, "teacher_action": asked, "memory": memory}
        action, _, _, reason, memory = session.run(None, inputs)
        steps.append((action[0], Reason(reason[0]).word))
    return zip(*steps, strict=True)


def in_c(loaded, seen, teacher_action, folder, flags=()):
    loaded.export_c(folder / "policy.h", prefix="left")
    driver = DRIVER.replace("fwrite", "action[PISRL_ACTIONS] = (float)state.reason; fwrite")
    driver = driver.replace("pisrl_", "left_").replace("PISRL_", "LEFT_")
    if flags:
        driver += "typedef char sums_in_float[sizeof(left_real) == sizeof(float) ? 1 : -1];\n"
    rows = np.hstack([seen, teacher_action]).tobytes()
    output = subprocess.check_output([build(folder, driver, flags=flags)], input=rows)
    answers = np.frombuffer(output, np.float32).reshape(len(seen), -1)
    return answers[:, :-1], [Reason(int(code)).word for code in answers[:, -1]]


@pytest.mark.parametrize("form", [in_python, in_onnx, in_c])
def test_every_form_hands_over_as_training_does_and_says_why(form, tmp_path):
    policy, trace, seen, teacher_action = eventful()
    actions, reasons = form(saved(tmp_path, policy, 2), seen, teacher_action, tmp_path)
    assert list(reasons) == list(trace.reasons)
    np.testing.assert_array_equal(actions, trace.actions)


@pytest.mark.parametrize("macro", ["PISRL_SINGLE", "LEFT_SINGLE"])
def test_a_header_with_a_prefix_can_sum_in_float(macro, tmp_path):
    policy, trace, seen, teacher_action = eventful()
    actions, _ = in_c(saved(tmp_path, policy, 2), seen, teacher_action, tmp_path, [f"-D{macro}"])
    np.testing.assert_allclose(actions[:400], trace.actions[:400], atol=1e-4)


def test_the_plain_onnx_model_keeps_its_inputs_and_outputs_and_warns(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    policy, _, seen, teacher_action = eventful()
    loaded = saved(tmp_path, policy, 2)
    with pytest.warns(UserWarning, match="stateful=True"):
        loaded.export_onnx(tmp_path / "policy.onnx")
    inputs = {"observation": seen[:30], "teacher_action": teacher_action[:30]}
    action, _, _ = runtime.InferenceSession(tmp_path / "policy.onnx").run(None, inputs)
    np.testing.assert_array_equal(action, loaded(*inputs.values()))


def test_a_program_that_never_resets_raises_no_alarm(tmp_path):
    loaded, plant = saved(tmp_path, guarded(proportional)), Vessels()
    for seed in range(15):
        plant.reset(seed)
        for _ in range(30):
            seen = plant.observe()
            decision = loaded.act(seen, proportional()(seen, None))
            action, _, risk, actor = decision
            assert (risk, actor, decision.reason) == (0, "policy", "")
            plant.step(action)
    for rows in 5, 0, 2:
        assert not loaded.act(np.tile(seen, (rows, 1)), np.full((rows, 1), 0.5)).risk.any()


def test_a_hand_over_is_asked_for_row_by_row_and_only_then_is_a_nan_taken(tmp_path):
    loaded, teacher_action = saved(tmp_path, guarded(proportional)), np.full((3, 1), 0.5)
    seen = np.array([[0.5, 0.6, 3], [0.5, 0.6, 3], [np.nan, 0.6, 3]])
    for wrong, words in (False, "nan"), ([True, True, False], "nan"), ([True], "each of the 3"):
        with pytest.raises(PisrlError, match=words):
            loaded.act(seen, teacher_action, hand_over=wrong)
    decision = loaded.act(seen, teacher_action, hand_over=[False, True, True])
    assert list(decision.reason) == ["", "asked", "lost_reading"]
    np.testing.assert_allclose(decision.action[:, 0], [0.9, 0.5, 0.5], 1e-6)
    assert loaded.assess(seen[1]).risk == 0


def test_no_action_compiles(tmp_path):
    loaded, seen = saved(tmp_path, guarded(Pi)), np.array([0.5, 0.6, 3])
    job = LiveJob(tmp_path / "job", spec_of(Vessels()))
    # Code that is read from the disk's cache takes this lock too.
    with job, install_recorder("numba:compiler_lock") as recorder:
        for act in loaded.act, job.act:
            act(seen, [0.5], hand_over=True)
        loaded.act(np.tile(seen, (3, 1)).astype("f4"), np.full((3, 1), 0.5))
    assert not recorder.buffer


def test_a_live_job_gives_the_reason_and_warns_once_for_each_cause(tmp_path):
    with LiveJob(tmp_path / "job", spec_of(Vessels())) as job:
        job._stepper.begin(Plan(guarded(proportional)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reasons = []
            for level in 0.5, 0.5, 0.5, 0.5, 0.51, 0.51, 0.51, np.nan, 0.52:
                job.act([level, 0.6, 3], 0.5, hand_over=level == 0.52)
                job.record(0)
                reasons.append(job.reason)
    stuck, back = ["stuck_reading"], ["returning"]
    assert reasons == ["", "", *stuck * 2, *back * 2, *stuck, "lost_reading", "asked"]
    assert ["stuck" in str(it.message) for it in caught] == [True]

"""Every kind of policy acts the same in Numba, torch, ONNX and C."""

import inspect
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

from pisrl_torch.deploy.loaded import load_policy
from pisrl_torch.engines.actor import Trace
from pisrl_torch.engines.batch_actor import BatchActor
from pisrl_torch.engines.choice import make_search
from pisrl_torch.engines.compiled_action import SOURCES
from pisrl_torch.policy import kinds
from pisrl_torch.policy.definition import Kind
from pisrl_torch.policy.kinds.table import KINDS
from pisrl_torch.policy.plan import Plan, Request
from tests.policy.c_programs import run_in_c
from tests.policy.sample_policies import SPEC, policies, saved

pytestmark = pytest.mark.filterwarnings("ignore:.*no known space")

SEEN, TAUGHT = (np.random.default_rng(n).standard_normal((200, n), np.float32) for n in (3, 2))
SEEN[50:56, 1] = SEEN[50, 1]  # a stuck reading


@cache
def played_in_one_batch():
    batch, cpu = policies(), torch.device("cpu")
    actor = BatchActor(SPEC, cpu, make_search("torch", cpu))
    actor.begin([Request(run, 0, Plan(policy)) for run, policy in enumerate(batch.values())])
    for step, rows in enumerate(zip(SEEN, TAUGHT, strict=True)):
        seen, taught = (torch.from_numpy(row).repeat(len(batch), 1) for row in rows)
        actor.act(step, seen, taught, torch.ones(len(batch), dtype=torch.bool))
    trace = Trace(torch.from_numpy(SEEN), torch.zeros(len(SEEN)), False, False)
    return dict(zip(batch, actor.end([trace] * len(batch)), strict=True))


def in_torch(name, loaded, folder):
    episode = played_in_one_batch()[name]
    return episode.actions.numpy(), 1 - episode.trust.numpy()


def in_onnx(name, loaded, folder):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    loaded.export_onnx(folder / "policy.onnx", stateful="watched" in name)
    onnx.checker.check_model(folder / "policy.onnx", full_check=True)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    session = runtime.InferenceSession(folder / "policy.onnx", options)
    if "watched" in name:
        steps, memory = [], np.zeros((1, session.get_inputs()[2].shape[1]))
        for seen, taught in zip(SEEN[:, None], TAUGHT[:, None], strict=True):
            inputs = {"observation": seen, "teacher_action": taught, "memory": memory}
            action, risk, _, _, memory = session.run(None, inputs)
            steps.append((action[0], risk[0]))
        return zip(*steps, strict=True)
    if loaded.bounds is None or not loaded.bounds.has_rate:
        action, risk, distance = session.run(None, {"observation": SEEN, "teacher_action": TAUGHT})
        np.testing.assert_array_equal(distance, loaded.assess(SEEN).distance)
        return action, risk
    steps, correction = [], np.zeros((1, 2), np.float32)
    for seen, taught in zip(SEEN[:, None], TAUGHT[:, None], strict=True):
        inputs = {"observation": seen, "teacher_action": taught, "last_correction": correction}
        action, risk, _, correction = session.run(None, inputs)
        steps.append((action[0], risk[0]))
    return zip(*steps, strict=True)


def in_c(name, loaded, folder):
    loaded.export_c(folder / "policy.h")
    return run_in_c(folder, SEEN, TAUGHT)


def test_the_table_and_the_samples_cover_every_kind():
    sampled = {policy.kind for policy in policies().values()}
    assert sampled | {Kind.RETUNED} == set(KINDS) == set(Kind)  # tests/retune has that one


@pytest.mark.parametrize("name", policies())
@pytest.mark.parametrize("form", [in_torch, in_onnx, in_c])
def test_a_form_acts_as_the_compiled_rule(form, name, tmp_path):
    policy = policies()[name]
    loaded = load_policy(saved(tmp_path, policy))
    expected = [loaded.act(*step) for step in zip(SEEN, TAUGHT, strict=True)]
    actions, risks = form(name, loaded, tmp_path)
    np.testing.assert_array_equal(actions, [step.action for step in expected])
    np.testing.assert_allclose(risks, [step.risk for step in expected], atol=1e-7)
    if policy.cases and policy.theta < 1:
        assert min(risks) < 0.01 and max(risks) == 1


def test_the_deep_correction_is_that_of_the_network_that_learners_train(tmp_path):
    policy = policies()["deep"]
    decision = load_policy(saved(tmp_path, policy)).act(SEEN, TAUGHT)
    low, high = torch.tensor([SPEC.action_low, SPEC.action_high])
    taught = torch.from_numpy(TAUGHT).clamp(low, high)
    output = policy.deep(torch.from_numpy(SEEN), taught) * torch.tensor(1 - decision.risk[:, None])
    assert output.abs().max() > 0.1
    np.testing.assert_allclose(decision.action, (taught + output).clamp(low, high), atol=1e-5)


def test_an_edit_to_any_part_compiles_the_rule_anew():
    parts = set(Path(kinds.__file__).parent.glob("[a-z]*.py"))
    assert parts <= {Path(inspect.getfile(source)) for source in SOURCES}

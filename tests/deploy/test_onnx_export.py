import numpy as np
import pytest
from sample_policies import policies, saved

from pisrl_torch.deploy.command import main
from pisrl_torch.deploy.loaded import load_policy
from pisrl_torch.policy import Kind

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")
pytestmark = pytest.mark.filterwarnings("ignore:.*no known space")


def test_the_samples_cover_every_kind():
    assert {policy.kind for policy in policies().values()} == set(Kind)


@pytest.mark.parametrize("name", policies())
def test_onnxruntime_acts_as_the_original(name, tmp_path):
    policy = load_policy(saved(tmp_path, policies()[name]))
    policy.export_onnx(tmp_path / "policy.onnx")
    onnx.checker.check_model(tmp_path / "policy.onnx", full_check=True)
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    rng = np.random.default_rng(1)
    for batch in (1, 500):
        seen, taught = (rng.standard_normal((batch, size), np.float32) for size in (3, 2))
        action, risk, distance = session.run(None, {"observation": seen, "teacher_action": taught})
        expected = policy.act(seen, taught)
        np.testing.assert_array_equal(action, expected.action)
        np.testing.assert_allclose(risk, expected.risk, atol=1e-7)
        np.testing.assert_array_equal(distance, expected.distance)
    if name in ("cases", "sloped", "correction"):
        assert (risk.min(), risk.max()) == (0, 1)


def test_the_command_exports_a_run_and_says_when_the_teacher_is_needed(tmp_path):
    saved(tmp_path, policies()["cases"])
    saved(tmp_path, policies()["correction"], run=1)
    for run, needed in ((0, "where risk > 0"), (1, "always")):
        main([str(tmp_path), "--run", str(run), "--onnx", str(tmp_path / "out.onnx")])
        properties = {it.key: it.value for it in onnx.load(tmp_path / "out.onnx").metadata_props}
        assert properties["teacher_needed"] == needed

import numpy as np
import pytest

from pisrl_torch.deploy.export.onnx_export import export_onnx
from pisrl_torch.jobs.commands.evaluate import main
from pisrl_torch.policy.file import PolicyFile
from tests.policy.sample_policies import SPEC, policies, saved

onnx = pytest.importorskip("onnx")


def test_the_command_exports_a_run_and_says_when_the_teacher_is_needed(tmp_path):
    saved(tmp_path, policies()["cases"])
    saved(tmp_path, policies()["correction"], run=1)
    saved(tmp_path, policies()["sized cases"], run=2)
    for run, needed in enumerate(["where risk > 0", "always", "always"]):
        main([str(tmp_path), "--run", str(run), "--onnx", str(tmp_path / "out.onnx")])
        properties = {it.key: it.value for it in onnx.load(tmp_path / "out.onnx").metadata_props}
        assert properties["teacher_needed"] == needed


@pytest.mark.parametrize("name", ["slow network", "slow watched"])
@pytest.mark.parametrize("spoilt", ["observation", "teacher_action"])
def test_a_nan_hands_over_and_is_not_remembered(name, spoilt, tmp_path):
    runtime, path = pytest.importorskip("onnxruntime"), tmp_path / "out.onnx"
    export_onnx(PolicyFile(policies()[name], SPEC, {}), path, stateful="watched" in name)
    session = runtime.InferenceSession(path)
    kept = session.get_inputs()[2]
    memory = np.zeros((1, kept.shape[1]), "f8" if "watched" in name else "f4")
    for step in range(4):
        inputs = {"observation": np.full((1, 3), step / 9, "f4")}
        inputs["teacher_action"] = np.full((1, 2), 0.4, "f4")
        if step == 1:
            inputs[spoilt][0, 0] = np.nan
        action, risk, *_, memory = session.run(None, inputs | {kept.name: memory})
        assert (risk == 1) == (step == 1) and np.isfinite(memory).all()
        assert np.isnan(action).any() == (step == 1 and spoilt == "teacher_action")

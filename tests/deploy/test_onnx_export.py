import pytest
from sample_policies import policies, saved

from pisrl_torch.deploy.command import main

onnx = pytest.importorskip("onnx")


def test_the_command_exports_a_run_and_says_when_the_teacher_is_needed(tmp_path):
    saved(tmp_path, policies()["cases"])
    saved(tmp_path, policies()["correction"], run=1)
    saved(tmp_path, policies()["sized cases"], run=2)
    for run, needed in enumerate(["where risk > 0", "always", "always"]):
        main([str(tmp_path), "--run", str(run), "--onnx", str(tmp_path / "out.onnx")])
        properties = {it.key: it.value for it in onnx.load(tmp_path / "out.onnx").metadata_props}
        assert properties["teacher_needed"] == needed

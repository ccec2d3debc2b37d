"""docs/tutorial.md, followed command by command."""

import re
import shlex
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from pisrl_torch.storage.run_folder import RunFolder

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()


def follow(command, monkeypatch):
    """Our own commands run in this process, which spares their imports."""
    words = shlex.split(command)
    if not words[0].startswith("pisrl-"):
        print(subprocess.run(words, check=True, capture_output=True, text=True).stdout)
        return
    if words[0] == "pisrl-train":  # the full search and TensorBoard's pictures are tested elsewhere
        words += ["pictures=false", *["algorithm.quick=true"] * ("algorithm=pisrl_plus" in words)]
    monkeypatch.setattr(sys, "argv", words)
    try:
        status = entry_points(group="console_scripts")[words[0]].load()()
    except SystemExit as end:
        status = end.code
    assert not status, command


def test_the_tutorial_leads_from_a_pid_to_a_better_controller_in_c(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, code in re.findall(r"this as `(\S+)`\.\n\n```\w+\n(.*?)```", PAGE, re.DOTALL):
        Path(name).write_text(code)
    for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL):
        for command in block.replace("\\\n", " ").splitlines():
            follow(command, monkeypatch)

    summary, printed = RunFolder(Path("first")).summary, capsys.readouterr().out
    assert (summary.runs[0].verdict.outcome, summary.failures) == ("better", 0)
    assert "The settings to type in" in Path("first/report/report.html").read_text("utf-8")
    assert re.search(r"better\n(.*\n)*Means of 200 episodes", printed)
    (power,) = re.findall(r"^apply (\S+)", printed, re.MULTILINE)
    kp = summary.runs[0].details["sheet"]["loops"][0]["after"]["kp"]
    assert float(power) == pytest.approx(90 * kp, abs=0.01)
    second = RunFolder(Path("second"))
    assert second.summary.runs[0].details["tracks"] == [[0, 2]]
    assert second.summary.runs[0].verdict.gain > 0 and second.policy(0).policy.tuning

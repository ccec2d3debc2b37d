"""docs/tutorial-fmu.md, followed command by command."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import fmpy
import pytest
from fmpy.validation import validate_fmu
from test_tutorial import follow

from pisrl_torch import load_policy
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.verdict.stress import margins

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "tutorial-fmu.md").read_text()


def test_the_tutorial_leads_from_an_fmu_to_a_verdict_a_stress_table_and_an_fmu(
    tmp_path, monkeypatch, capsys
):
    shutil.copytree(ROOT / "examples" / "fmu", tmp_path / "examples" / "fmu")
    monkeypatch.chdir(tmp_path)
    for name, coarser in {"LENGTH": 4, "BISECTIONS": 0, "EPISODES_A_POINT": 5}.items():
        monkeypatch.setattr(margins, name, coarser)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with pytest.warns(UserWarning, match="historian.csv"):
        for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL):
            for command in block.replace("\\\n", " ").splitlines():
                if command.startswith("cd "):
                    monkeypatch.chdir(command.removeprefix("cd "))
                else:
                    follow(command, monkeypatch)

    summary, printed = RunFolder(Path("first")).summary, capsys.readouterr().out
    assert (summary.runs[0].verdict.outcome, summary.failures) == ("better", 0)
    assert "I/O Timeout" in printed and "It is not used" not in printed
    rows = json.loads(Path("first/policy_0.stress.json").read_text())["rows"]
    assert len(rows) > 8 and all(row["tested"] and row["title"] in printed for row in rows)
    assert "Its gain margin is" in " ".join(printed.split())

    assert validate_fmu("tank.fmu") == validate_fmu("policy.fmu") == []
    inputs = {"level": 0.8, "inflow": 0.025, "level_setpoint": 1.0, "teacher_valve": 0.35}
    last = fmpy.simulate_fmu("policy.fmu", start_values=inputs, stop_time=2, output_interval=2)[-1]
    *observation, taught = inputs.values()
    decision = load_policy("first").act(observation, [taught])
    assert (last["valve"], last["risk"]) == pytest.approx((*decision.action, decision.risk), 1e-4)

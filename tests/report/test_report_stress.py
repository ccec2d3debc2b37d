"""The stress test, units and set-points on the page."""

import json
import shutil

import numpy as np
import pytest
from test_report_changes import ODD_NAME, ONE_ACTION, SAMPLES, ramps, rewritten, write_pair

from pisrl_torch import PisrlError
from pisrl_torch.report import changes, page, style
from pisrl_torch.report.command import main
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.storage.stress_file import fingerprint, read_stress
from pisrl_torch.verdict.set_points import set_points

SAMPLE = SAMPLES / "stress_version_1.json"


@pytest.fixture
def folder(tmp_path):
    return RunFolder(shutil.copytree(SAMPLES / "verdict" / "finished", tmp_path / "job"))


def put_sample(folder, **first_row):
    content = json.loads(SAMPLE.read_text()) | {"policy_sha256": fingerprint(folder.policy_path(0))}
    content["rows"][0] |= first_row
    (folder.path / "policy_0.stress.json").write_text(json.dumps(content))


def test_the_page_shows_where_the_policy_is_worse(folder, blank_pictures):
    put_sample(folder, title=ODD_NAME)
    main([str(folder.path)])
    text = (folder.path / "report" / "report.html").read_text("utf-8")
    for words in "worse under stress", "1 of 2 conditions: forced hand-over (return)", "not tested":
        assert words in text
    assert "<b>" not in text and text.count('<tr class="worse">') == 1


def test_the_result_of_an_earlier_policy_is_not_shown(folder):
    shutil.copy(SAMPLE, folder.path / "policy_0.stress.json")
    found = page.stress_test(folder.policy_path(0))
    assert "has changed since" in found["headline"] and not found["tables"]


@pytest.mark.parametrize("wrong", [{"gain": np.nan}, {"policy": None}, {"worse": "return"}])
def test_a_damaged_result_is_named(folder, wrong):
    put_sample(folder, **wrong)
    with pytest.raises(PisrlError, match=r"policy_0.stress.json is damaged"):
        page.stress_test(folder.policy_path(0))


def test_a_constant_set_point_is_drawn_with_its_value_and_units_are_on_the_axes(folder):
    write_pair(folder, ramps(3) * [1, 1, 0] + [0, 0, 30], ramps(3) * [2, 3, 0] + [0, 0, 30])
    names = {"observation_names": ["level", "flow", "level_setpoint"]}
    units = {"observation_units": ["m", ODD_NAME, "m"], "action_units": ["%"]}
    observed, acted = changes.what_changed(rewritten(folder, ONE_ACTION | names | units)).pictures
    level, flow = observed.figure.axes
    assert list(level.lines[-1].get_ydata()) == [30] * 5 and len(flow.lines) == 2
    assert observed.caption == "Drawn as set-points: level_setpoint with level."
    labels = [axes.get_ylabel() for axes in (level, flow, *acted.figure.axes)]
    assert labels[0] == "m" and labels[2:] == ["%", "%", "", ""]
    style.pixels(observed.figure)  # it would raise on a unit read as mathematics


def test_set_points_are_found_by_name_by_the_learner_and_in_the_data():
    time = np.arange(60.0)
    wave = 3 + np.sin(time / 5)

    def episode(lag):
        decay = np.exp(-time / lag)
        columns = 300 - decay, 150 - 90 * decay, 150 + 0 * time, decay, 0 * time
        return np.column_stack([*columns, wave, 3 + np.sin((time - lag / 9) / 5), time])

    pairs = [(episode(12), episode(4))]
    assert set_points((), None, pairs) == {1: 2, 6: 5}
    assert set_points((), [[0, 2], [99, 1], "no"], pairs) == {0: 2}
    assert set_points(["T.ref", "a", "b", "T"], [[3, 2], [1, 2]], pairs) == {3: 0, 1: 2}


def test_the_page_shows_the_margins_of_version_2_and_version_1_has_none(folder):
    content = json.loads((SAMPLES / "stress_version_2.json").read_text())
    content["policy_sha256"] = fingerprint(folder.policy_path(0))
    (folder.path / "policy_0.stress.json").write_text(json.dumps(content))
    found = page.stress_test(folder.policy_path(0))
    assert "gain margin is x4.56" in found["headline"] and read_stress(SAMPLE).margins is None
    assert found["tables"][1][1][1] == (False, ("added delay", "21 steps", "9 steps"))

"""pisrl-report from folders to files, and the pictures in TensorBoard."""

import base64
import html
import json
import re

import gymnasium
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from pisrl_torch import EvolutionaryOptions, GymDomain, make_domain
from pisrl_torch.report.command import main


class Drift(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + action
        return self.x, -abs(self.x[0]), False, False, {}


def report(*folders, output):
    main([*map(str, folders), "-o", str(output)])
    return (output / "report.html").read_text(encoding="utf-8")


def kinds(output):
    return sorted(path.stem.rpartition("-")[2] for path in output.glob("*.png"))


def complaint(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def test_the_page_holds_every_picture_and_refers_to_no_other_file(sweep, capsys):
    main([str(sweep)])
    output = sweep / "report"
    assert (output / "report.html").as_uri() in capsys.readouterr().out
    assert kinds(output) == [
        "failures_against_return",
        *["known_space"] * 3,
        "learning_curves",
        *["who_acted"] * 3,
    ]
    page = (output / "report.html").read_text(encoding="utf-8")
    embedded = map(base64.b64decode, re.findall('base64,([^"]+)', page))
    assert sorted(embedded) == sorted(path.read_bytes() for path in output.glob("*.png"))
    assert set(re.findall('(?:src|href)="(.)', page)) == {"d", "#"}  # data: and anchors


def test_a_users_words_stay_text(tmp_path, train_small):
    label = r"</script><img src=x onerror=alert(1)> $\bad{$ {{ 7 * 7 }} é"
    domain = make_domain("simba")
    domain.name = "../<i>helicopter"
    train_small(domain, tmp_path / "a&b" / "$x$", label=label)
    page = report(tmp_path, output=tmp_path / "out")
    assert "<img src=x" not in page
    assert "<i>" not in page
    assert "a&amp;b" in page
    assert label in html.unescape(page)
    assert (tmp_path / "out" / "1_i_helicopter-job_1-known_space.png").exists()


def test_a_gymnasium_system_and_a_policy_without_cases(tmp_path, train_small, blank_pictures):
    domain = GymDomain(teacher=lambda x: -0.2 * x, entry_point=Drift, max_steps=8)
    train_small(domain, tmp_path / "job", algorithm=EvolutionaryOptions())
    page = report(tmp_path / "job", output=tmp_path / "out")
    assert re.search("<h2>[^<]*Drift</h2>", page)
    assert kinds(tmp_path / "out") == ["actions", "learning_curves", "observations"]
    assert "from the same start" in page
    assert "<canvas" not in page


def test_a_damaged_file_costs_only_what_needs_it(sweep, blank_pictures):
    summary = json.loads((sweep / "ib1" / "summary.json").read_text())
    (sweep / "ib1" / "summary.json").write_text(json.dumps(summary | {"version": 99}))
    table = sweep / "wild" / "episodes.csv"
    table.write_text(table.read_text().replace(",", ";").replace(".", ","))
    (sweep / "calm" / "snapshots" / "episode_0.safetensors").write_bytes(b"torn")
    (sweep / "calm" / "replays" / "final.safetensors").write_bytes(b"torn")
    message = complaint(sweep)
    page = (sweep / "report" / "report.html").read_text(encoding="utf-8")
    for words in (
        "summary.json has format version 99",
        str(table),
        "episode_0.safetensors is damaged",
        "final.safetensors is damaged",
    ):
        assert words in message
        assert words in page
    assert kinds(sweep / "report") == ["learning_curves", "who_acted"]


def test_a_sorted_table_and_a_lost_file_are_named(sweep):
    table = sweep / "calm" / "episodes.csv"
    header, *rows = table.read_text().splitlines(keepends=True)
    table.write_text(header + "".join(sorted(rows, key=lambda row: float(row.split(",")[3]))))
    (sweep / "ib1" / "episodes.csv").unlink()
    (sweep / "wild" / "summary.json").unlink()
    first, second, third = complaint(sweep).splitlines()
    assert "out of order" in first
    assert "no episodes file" in second
    assert "no summary file" in third


def test_bad_input_gets_a_message_and_no_page(sweep, blank_pictures):
    assert "There is no folder" in complaint(sweep / "typo")
    assert "job's or a sweep's output folder" in complaint(sweep / "calm" / "replays")
    assert "Give --output a folder" in complaint(sweep, "-o", sweep / "calm" / "summary.json")
    assert "Could not write" in complaint(sweep, "-o", sweep / "calm" / "summary.json" / "under")
    summary = sweep / "calm" / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"config": {}}))
    assert "summary.json is damaged" in complaint(sweep / "calm")
    assert not list(sweep.rglob("report.html"))


def test_training_sends_the_main_pictures_to_tensorboard(tmp_path, train_small):
    train_small(make_domain("car_parking"), tmp_path / "job", pictures=True)
    events = EventAccumulator(str(tmp_path / "job" / "tensorboard" / "result")).Reload()
    tags = [f"pictures/{name}" for name in ("learning_curves", "who_acted", "known_space")]
    assert events.Tags()["images"] == tags
    (image,) = events.Images(tags[0])
    assert image.width > image.height > 100

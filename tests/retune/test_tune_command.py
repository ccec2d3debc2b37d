import json

import numpy as np
import pytest

from benchmarks.field.systems.process_loops import DelayedLag
from pisrl_torch.control.model import Path, Record
from pisrl_torch.jobs.commands.tune import main
from pisrl_torch.retune.from_log import Log, propose

DT = 2.0


def write_log(path, rows=400, moves=(), setpoints=None, noise=0.05, gain=-0.8, scale=1):
    """gain exp(-10 s) / (1 + 40 s), in manual or under a PI. `moves` are (row, step)."""
    rng, plant = np.random.default_rng(0), DelayedLag(gain, 20 * scale, 5 * scale)
    lines, value, integral, drift = ["time [s],TI204 [degC],FV204 [%]"], 0.0, 0.0, 0.0
    for row in range(rows):
        drift += rng.normal(0, noise / 5 / scale)
        reading = value + drift + rng.normal(0, noise)
        action = sum(step for at, step in moves if row >= at)
        if setpoints is not None:
            error = sum(step for at, step in setpoints if row >= at) - reading
            integral -= 0.04 * error
            action = integral - 0.8 * error
        lines.append(f"{row * DT},{70 + reading:.3f},{40 + action:.3f}")
        value = plant(action)
    path.write_text("\n".join(lines) + "\n")
    return path


def tune(log, *more):
    main(
        [
            str(log),
            "--measure",
            "TI204",
            "--action",
            "FV204",
            "--json",
            str(log.parent / "out.json"),
            *more,
        ]
    )
    return json.loads((log.parent / "out.json").read_text())


@pytest.mark.parametrize(
    ("log", "validated"),
    [
        ({"moves": [(90, 5)]}, False),
        ({"moves": [(30, 5), (260, -5)]}, True),
        ({"setpoints": [(30, 3), (260, -3)]}, True),
        ({"moves": [(600, 5), (5200, -5)], "rows": 8000, "scale": 20}, True),
    ],
    ids=["one step", "there and back", "closed loop", "long and slow"],
)
def test_a_log_gives_its_plant_and_gains_within_the_bound(tmp_path, capsys, log, validated):
    found, scale = tune(write_log(tmp_path / "log.csv", **log)), log.get("scale", 1)
    model, loop = found["model"], found["loops"][0]
    assert model["gain"] == pytest.approx(-0.8, rel=0.12)
    assert sum(model["lags"]) + model["delay"] == pytest.approx(50 * scale, rel=0.15)
    assert model["delay"] == pytest.approx(10 * scale, rel=0.25)
    assert -4.5 < found["gains"]["kp"] < -1.5 and found["gains"]["ki"] < 0
    assert 1.3 < loop["after"]["sensitivity_peak"] <= 1.8
    assert (loop["check"] is not None) == validated
    said = capsys.readouterr().out
    assert "proposed, not proven" in said and "[% per degC]" in said
    assert (tmp_path / "out_fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_log_that_begins_at_its_step_needs_the_action_before(tmp_path):
    log = write_log(tmp_path / "log.csv", moves=[(0, 5)])
    with pytest.raises(SystemExit, match=r"never moves.*--before"):
        tune(log)
    found = tune(log, "--before", "40", "--kp", "-0.5", "--ki", "-0.005")
    assert found["model"]["gain"] == pytest.approx(-0.8, rel=0.12)
    assert found["loops"][0]["before"]["sensitivity_peak"] < 1.2


@pytest.mark.parametrize(
    ("log", "words"),
    [
        ({"setpoints": [], "rows": 2000}, "only responds to TI204"),
        ({"moves": [(200, 0.05)]}, "hardly show"),
        ({"moves": [(5, 5)], "rows": 20}, "too short"),
    ],
)
def test_a_log_without_enough_excitation_is_refused_with_the_test_that_would_do(
    tmp_path, log, words
):
    with pytest.raises(SystemExit, match=f"{words}.*step FV204 so that TI204 moves"):
        tune(write_log(tmp_path / "log.csv", **log))
    assert not (tmp_path / "out.json").exists()


def test_the_log_is_never_written_over(tmp_path):
    with pytest.raises(SystemExit, match="different files"):
        tune(log := write_log(tmp_path / "log.csv"), "--picture", str(log))


def test_a_noisy_loop_does_not_slow_the_other():
    model = Path(0, 0, 1.0, (40.0,), 4.0), Path(1, 1, 1.0, (40.0,), 4.0)
    actions = np.repeat([[0.0, 0.0], [1.0, 1.0]], 100, axis=0)
    seen = np.random.default_rng(0).normal(0, [1e-4, 0.1], (201, 2))
    log = Log([Record(seen, actions, np.zeros(2))], 1.0, [], [], [])
    quiet, noisy = propose(log, model, None, 1.8, None)[0].loops
    assert quiet.kp > 3 and noisy.kp < 0.5

"""An FMU's own steps, its stop time and its first inputs. Its functions bear the model's prefix."""

import shutil
from pathlib import Path

import pytest

from pisrl_torch import FmuDomain, PisrlError
from pisrl_torch.deploy.export.packing import compile_binary, zip_folder
from tests.plants.fmu.fmu_kit import play

EXACT, HUNDREDTH, EARLY, WHOLE_HUNDREDTHS, STUCK, WHOLE_DAYS = range(6)
VARIABLES = {
    "time": "output",
    "u": "input",
    "manner": "parameter",
    "first_input": "output",
    "longest_step": "output",
}
FIXED, VARIES = (f'canHandleVariableCommunicationStepSize="{it}"' for it in ("false", "true"))
INTERNAL = f'{VARIES} fixedInternalStepSize="0.01"'


def variable(version, reference, name, causality):
    head = f'name="{name}" valueReference="{reference}" causality="{causality}"'
    head += ' variability="fixed"' * (causality == "parameter")
    start = 'start="0"' * (causality != "output")
    if version == 2:
        return f"<ScalarVariable {head}><Real {start}/></ScalarVariable>"
    return f"<Float64 {head} {start}/>"


@pytest.fixture(scope="module")
def clock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clock") / "unpacked"
    (folder / "sources").mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("stepped.c"), folder / "sources")
    for version in (2, 3):
        compile_binary(folder, "clock", version, ["-O0"])

    def domain(version=2, abilities=VARIES, experiment="", manner=EXACT, teaches=False, **keys):
        listed = "".join(variable(version, at, *it) for at, it in enumerate(VARIABLES.items()))
        (folder / "modelDescription.xml").write_text(
            f'<fmiModelDescription fmiVersion="{version}.0" modelName="clock" guid="1" '
            f'instantiationToken="1"><CoSimulation modelIdentifier="clock" {abilities}/>'
            f"<DefaultExperiment {experiment}/><ModelVariables>{listed}</ModelVariables>"
            "<ModelStructure/></fmiModelDescription>"
        )
        zip_folder(folder, file := folder.with_name("clock.fmu"))
        keys = {"actions": {"u": (0, 9)}, "track": {"time": 1}, "max_steps": 10} | keys
        keys["parameters"] = {"manner": manner} | keys.get("parameters", {})
        if teaches:
            keys |= {"teacher_kwargs": {"manner": manner, "u": 0}}
            keys |= {"teacher_variables": {"u": "time"}}
        return FmuDomain(file, file if teaches else lambda seen: [1.0], **keys)

    return domain


@pytest.mark.parametrize(
    ("fmu", "keys", "step", "note"),
    [
        ((2, FIXED, 'stepSize="0.01"', HUNDREDTH), {"dt": 0.1}, 0.01, None),
        ((2, FIXED, 'stepSize="0.01"', HUNDREDTH), {"dt": 20}, 0.01, None),
        ((2, FIXED, "", HUNDREDTH), {"dt": 0.1, "step_size": 0.01}, 0.01, None),
        ((2, VARIES, 'stepSize="0.04"'), {"dt": 0.1}, 0.1 / 3, None),
        ((2, VARIES, 'stepSize="0.04"'), {"dt": 0.1, "step_size": 0.1}, 0.1, None),
        ((2, VARIES, 'stepSize="0.002"'), {"dt": 10}, 0.01, "suggests steps of 0.002"),
        ((2, "", 'stepSize="0.5"'), {"dt": 0.3}, 0.3, "suggests steps of 0.5"),
        ((2, VARIES, 'stopTime="86400" stepSize="900"', WHOLE_DAYS), {"max_steps": 100}, 900, None),
        ((2, FIXED, "", WHOLE_DAYS), {"dt": 600}, 600, None),
        ((3, INTERNAL, 'stepSize="0.5"', HUNDREDTH), {"dt": 0.1}, 0.01, None),
        ((3, INTERNAL, "", WHOLE_HUNDREDTHS), {"dt": 0.025}, 0.025, "advances in steps of 0.01"),
        ((3, VARIES, "", HUNDREDTH), {"dt": 0.1}, 0.1, None),
        ((3, VARIES, "", EARLY), {"dt": 0.1}, 0.1, None),
    ],
)
def test_the_fmus_time_keeps_up_with_the_samples(clock, fmu, keys, step, note):
    domain = clock(*fmu, **keys)
    [episode] = play(domain)
    time, _, longest_step, _ = episode.observations[-1].tolist()
    assert not episode.failed
    assert (time, longest_step) == pytest.approx((domain.spec.horizon * domain.dt, step))
    assert [note in it for it in domain.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("fmu", "keys", "message"),
    [
        ((2, FIXED, 'stepSize="0.01"'), {"dt": 0.025}, r"fixed step of 0\.01.*dt=0\.02"),
        ((3, INTERNAL.replace("true", "false")), {"dt": 0.005}, r"fixed step of 0\.01.*dt=0\.01"),
        ((), {"dt": 1, "step_size": 0.3}, r"no multiple of domain\.step_size"),
    ],
)
def test_a_sample_time_that_the_fmu_cannot_keep_is_refused(clock, fmu, keys, message):
    with pytest.raises(PisrlError, match=message):
        clock(*fmu, **keys)


@pytest.mark.parametrize(("manner", "said"), [(STUCK, "not get past"), (HUNDREDTH, "went on to")])
def test_an_fmu_that_stands_still_or_runs_ahead_fails_its_step(clock, manner, said):
    domain = clock(3, manner=manner, dt=0.001)
    assert play(domain)[0].failed and said in domain.notes[0]


def test_a_teacher_fmu_takes_its_own_steps_past_any_horizon(clock):
    domain = clock(2, FIXED, 'stepSize="0.01" stopTime="1"', HUNDREDTH, teaches=True, dt=0.1)
    [episode] = play(domain.with_horizon(25))
    assert (len(episode), episode.actions[-1].item()) == (25, pytest.approx(2.5))


@pytest.mark.parametrize(
    ("sides", "given", "first"),
    [((290, 330), {}, 290), ((-5, -2), {}, -2), ((-1, 1), {}, 0), ((290, 330), {"u": 300}, 300)],
)
def test_it_is_initialized_with_an_action_within_the_range(clock, sides, given, first):
    domain = clock(dt=1, actions={"u": sides}, parameters=given)
    assert play(domain)[0].observations[0, 1] == first

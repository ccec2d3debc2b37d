"""FMUs that are compiled from tank.c."""

import shutil
from pathlib import Path

import pytest

from pisrl_torch.deploy.export.packing import compile_binary, zip_folder

# name, value reference, causality, and what else the description says of its value
TANK = [
    ("level", 0, "output", 'declaredType="Length"'),
    ("valve", 1, "input", 'start="0" min="0" max="1" unit="1"'),
    ("pipe.demand", 2, "input", 'start="0.01" unit="m/s"'),
    ("level_start", 3, "parameter", 'start="0.3"'),
    ("gain", 4, "parameter", 'start="0.1"'),
    ("fault", 5, "parameter", 'start="0"'),
    ("fault_time", 6, "parameter", 'start="0"'),
    ("inflow", 7, "local", 'unit="m/s"'),
    ("clock", 8, "local", ""),
]
CONTROLLER = [
    ("level", 0, "input", 'start="0"'),
    ("u", 1, "output", ""),
    ("sp", 2, "input", 'start="0"'),
    ("k", 4, "parameter", 'start="0.1"'),
    ("applied_valve", 7, "input", 'start="0"'),
]


def description(version, variables):
    lines = []
    for name, reference, causality, facts in variables:
        whole = name == "fault"
        head = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        head += ' variability="fixed"' * (causality == "parameter")
        if version == 2:
            value = f"<{'Integer' if whole else 'Real'} {facts}/>"
            lines.append(f"<ScalarVariable {head}>{value}</ScalarVariable>")
        else:
            lines.append(f"<{'Int32' if whole else 'Float64'} {head} {facts}/>")
    if version == 2:
        length = '<SimpleType name="Length"><Real unit="m"/></SimpleType>'
    else:
        length = '<Float64Type name="Length" unit="m"/>'
        feeds = 'name="feeds" valueReference="9" causality="input" start="0 0.002"'
        lines.append(f'<Float64 {feeds}><Dimension start="2"/></Float64>')
    token = "guid" if version == 2 else "instantiationToken"
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {token}="1">
<CoSimulation modelIdentifier="tank" canBeInstantiatedOnlyOncePerProcess="true"/>
<TypeDefinitions>{length}</TypeDefinitions>
<DefaultExperiment startTime="100" stopTime="110" stepSize="0.5"/>
<ModelVariables>{"".join(lines)}</ModelVariables>
<ModelStructure/>
</fmiModelDescription>"""


@pytest.fixture(scope="session")
def fmus(tmp_path_factory):
    """A folder with tank2.fmu, tank3.fmu and controller.fmu, each beside its unpacked form."""
    home = tmp_path_factory.mktemp("fmus")
    for name, version in (("tank2", 2), ("tank3", 3), ("controller", 2)):
        folder, controls = home / name, name == "controller"
        (folder / "sources").mkdir(parents=True)
        shutil.copy(Path(__file__).with_name("tank.c"), folder / "sources")
        text = description(version, CONTROLLER if controls else TANK)
        (folder / "modelDescription.xml").write_text(text)
        flags = ["-O0", "-std=gnu99", f"-DFMI={version}", *["-DCONTROLLER"] * controls]
        compile_binary(folder, "tank", version, flags)
        zip_folder(folder, home / f"{name}.fmu")
    return home

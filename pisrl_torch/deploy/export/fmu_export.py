"""A policy as a co-simulation FMU of FMI 2.0, which wraps its C header."""

import re
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from pisrl_torch.core.shell import command_line
from pisrl_torch.deploy.export.c_export import export_c, sample_time
from pisrl_torch.deploy.export.packing import (
    UNUSED_FUNCTIONS,
    compile_binary,
    find_compiler,
    zip_folder,
)
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.fmu import require_fmpy
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.policy.watch import Reason

VERSION = 2  # of the variables' names, order and meaning
TEMPLATE = Path(__file__).with_name("policy.c.in")
VARIABILITIES = {"Real": "continuous", "Integer": "discrete", "Boolean": "tunable"}
STARTS = {"input": "0", "parameter": "false"}
# What XML cannot hold, and the line breaks and tabs that FMI forbids in a name.
UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class Port(NamedTuple):
    name: str
    causality: str
    unit: str
    about: str
    type: str = "Real"


def export_fmu(file: PolicyFile, path: Path, dt: float | None = None) -> list[str]:
    """Write the policy in `file` to `path` as an FMU, and return what its user should know.

    `dt` is the sample time, for a policy that stores none.
    """
    require_fmpy()
    path = path.expanduser()
    # Some tools want the file's name as the identifier, and that must be a name in C.
    identifier = re.sub(r"\W|^(?=\d)", "_", path.stem, flags=re.ASCII) or "policy"
    ports, notes = _with_distinct_names(_ports(file.spec))
    dt = sample_time(file, dt)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        sources = folder / "sources"
        export_c(file, sources / "policy.h", dt=dt)
        shutil.copy(UNUSED_FUNCTIONS, sources)
        content = f"{VERSION} {(sources / 'policy.h').read_text()}"
        guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, content)}}}"
        blanks = {"identifier": identifier, "guid": guid, "sample_time": repr(dt or 0.0)}
        (sources / "policy.c").write_text(Template(TEMPLATE.read_text()).substitute(blanks))
        root = _description(file, ports, identifier, guid, dt)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(folder / "modelDescription.xml", "UTF-8", True)
        if find_compiler() is not None:
            compile_binary(folder, identifier)
        else:
            notes.append(
                "There is no C compiler, so the FMU holds its sources and no binary. Where there "
                f"is one, run: {command_line(['fmpy', 'compile', path])}"
            )
        zip_folder(folder, path)
    return notes


def _ports(spec: Spec) -> list[Port]:
    """In the order of their value references."""

    def described(names: Sequence[str], units: Sequence[str], size: int, stem: str) -> list[Port]:
        names = names if len(names) == size else [f"{stem}_{i}" for i in range(size)]
        units = units if len(units) == size else [""] * size
        return [
            Port(_writable(name), "input", _writable(unit), "An observed value")
            for name, unit in zip(names, units, strict=True)
        ]

    actions = described(spec.action_names, spec.action_units, spec.action_size, "action")
    reasons = ", ".join(f"{it.value} {it.name.lower()}" for it in Reason)
    return [
        *described(spec.observation_names, spec.observation_units, spec.observation_size, "obs"),
        *(Port(f"teacher_{it.name}", "input", it.unit, "What the teacher asks") for it in actions),
        *(Port(it.name, "output", it.unit, "The action to apply") for it in actions),
        Port("risk", "output", "", "The teacher's share of the action, from 0 to 1"),
        Port("reason", "output", "", f"Why the teacher has a say: {reasons}", "Integer"),
        Port("hand_over", "parameter", "", "While true, the teacher has every step", "Boolean"),
    ]


def _writable(text: str) -> str:
    return UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def _with_distinct_names(ports: list[Port]) -> tuple[list[Port], list[str]]:
    """An action may be observed too. Later ports keep their names, so outputs do."""
    wanted, taken, notes = {port.name for port in ports}, set(), []
    distinct: list[Port] = []
    for port in reversed(ports):
        name, count = port.name, 1
        while name in taken or (count > 1 and name in wanted):
            count += 1
            name = f"{port.name}_{count}"
        if name != port.name:
            notes.append(f"The name {port.name} is taken, so that {port.causality} is {name}.")
        taken.add(name)
        distinct.insert(0, port._replace(name=name))
    return distinct, notes


def _description(
    file: PolicyFile, ports: list[Port], identifier: str, guid: str, dt: float | None
) -> Element:
    outcome = _writable(str((file.verdict or {}).get("outcome", "none is recorded")))
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"A policy that corrects its teacher. Verdict against the teacher: {outcome}.",
        generationTool=f"pisrl_torch, FMU format {VERSION}",
        variableNamingConvention="flat",
    )
    abilities = "canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"
    interface = SubElement(
        root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=identifier
    )
    SubElement(SubElement(interface, "SourceFiles"), "File", name="policy.c")
    if units := sorted({port.unit for port in ports} - {""}):
        SubElement(root, "UnitDefinitions").extend([Element("Unit", name=unit) for unit in units])
    if dt is not None:
        interface.set("canHandleVariableCommunicationStepSize", "true")
        times = {"stopTime": dt * file.spec.horizon, "stepSize": dt}
        SubElement(root, "DefaultExperiment", {key: repr(it) for key, it in times.items()})
    variables = SubElement(root, "ModelVariables")
    variables.extend([_variable(port, reference) for reference, port in enumerate(ports)])
    structure = SubElement(root, "ModelStructure")
    outputs = [index for index, port in enumerate(ports, 1) if port.causality == "output"]
    for part in ("Outputs", "InitialUnknowns"):  # with no dependencies listed, each has them all
        SubElement(structure, part).extend([Element("Unknown", index=str(it)) for it in outputs])
    return root


def _variable(port: Port, reference: int) -> Element:
    variable = Element(
        "ScalarVariable",
        name=port.name,
        valueReference=str(reference),
        description=port.about,
        causality=port.causality,
        variability=VARIABILITIES[port.type],
    )
    facts = {"unit": port.unit, "start": STARTS.get(port.causality)}
    SubElement(variable, port.type, {key: it for key, it in facts.items() if it})
    return variable

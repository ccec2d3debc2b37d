"""An FMU's file and its variables: checked, described and unpacked. None of its code runs here."""

import math
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any
from weakref import finalize
from xml.etree import ElementTree

from pisrl_torch.config.checks import did_you_mean
from pisrl_torch.core.shell import command_line
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.fmu import require_fmpy

REAL_TYPES = ("Real", "Float32", "Float64")
MAX_LISTED = 12
DESCRIPTION = "modelDescription.xml"
EXPORT_AGAIN = "Export it again as a co-simulation FMU of FMI 2 or 3"


@dataclass(frozen=True, eq=False)
class Variable:
    """An element of an array is a variable of its own, named as in x[1] or A[2,1]."""

    name: str
    type: str  # as in the name of the function that gets it
    reference: int
    causality: str
    variability: str
    initial: str | None
    unit: str
    range: tuple[float, float]  # infinite where the FMU gives none
    start: str | None  # of the whole array
    size: int  # of its array, or 1
    position: int

    @property
    def address(self) -> tuple[str, int, int, int]:
        return self.type, self.reference, self.size, self.position

    @property
    def is_real(self) -> bool:
        return self.type in REAL_TYPES

    @property
    def is_number(self) -> bool:
        return self.type not in ("String", "Binary", "Clock")

    def typed(self, value: Any) -> Any:
        if self.type == "String":
            return str(value)
        if self.type == "Boolean":
            return bool(round(value))
        return float(value) if self.is_real else round(value)

    def array_start(self) -> list[Any]:
        words = (self.start or "0").split() if self.is_number else [""]
        truth = {"true": "1", "false": "0"}
        values = [self.typed(float(truth.get(it, it))) if it else it for it in words]
        return (values * self.size)[: self.size]  # one value stands for all


class Variables:
    def __init__(self, description: Any, version: int, file_name: str) -> None:
        """`description` is FMPy's."""
        self._file_name = file_name
        self._arrays: dict[str, list[Variable]] = {}
        for declared in description.modelVariables:
            self._arrays[declared.name] = list(_elements(declared, version))
        self._named = {it.name: it for array in self._arrays.values() for it in array}

    def of_causality(self, causality: str) -> list[Variable]:
        """Those that are numbers, without a second name for any."""
        found: dict[tuple[str, int, int], Variable] = {}
        for it in self._named.values():
            if it.causality == causality and it.is_number:
                found.setdefault((it.type, it.reference, it.position), it)
        return list(found.values())

    def elements(self, name: str) -> list[str]:
        """The names of an array's elements, or else `name` alone."""
        return [it.name for it in self._arrays.get(name, ())] or [name]

    def readable(self, name: str, key: str) -> Variable:
        return self._find(name, key, lambda it: it.is_number, "is no number", "output")

    def settable(self, name: str, key: str) -> Variable:
        def fits(it: Variable) -> bool:
            given = it.initial in ("exact", "approx") and it.variability != "constant"
            usable = it.type not in ("Binary", "Clock") and it.causality != "structuralParameter"
            return usable and (given or it.causality == "input")

        return self._find(name, key, fits, "takes no start value", "parameter")

    def input(self, name: str, key: str) -> Variable:
        def fits(it: Variable) -> bool:
            tunable = it.causality == "parameter" and it.variability == "tunable"
            return it.is_number and (tunable or it.causality == "input")

        return self._find(name, key, fits, "cannot be set while the FMU runs", "input")

    def listed(self, causality: str) -> str:
        names = [it.name for it in self.of_causality(causality)]
        more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
        if not names:
            return f"It has no {causality}s."
        return f"Its {causality}s are {', '.join(names[:MAX_LISTED])}{more}."

    def _find(
        self, name: str, key: str, fits: Callable[[Variable], bool], lack: str, usual: str
    ) -> Variable:
        if (found := self._named.get(name)) is not None:
            if fits(found):
                return found
            raise PisrlError(
                f"{key}: {name} of {self._file_name} {lack}. Its causality is {found.causality}, "
                f"and its type {found.type}. {self.listed(usual)}"
            )
        hint = did_you_mean(name, [it.name for it in self._named.values() if fits(it)])
        raise PisrlError(
            f"{key}: {self._file_name} has no variable {name!r}.{hint} {self.listed(usual)}"
        )


def _elements(declared: Any, version: int) -> Iterator[Variable]:
    def stated(attribute: str) -> Any:
        return getattr(declared, attribute) or getattr(declared.declaredType, attribute, None)

    kind = declared.type
    if kind == "Enumeration":
        kind = "Integer" if version == 2 else "Int64"
    bounds = float(stated("min") or -math.inf), float(stated("max") or math.inf)
    facts = (
        kind,
        declared.valueReference,
        declared.causality,
        declared.variability,
        declared.initial,
    )
    unit, size = stated("unit") or "", math.prod(declared.shape)
    for position, index in enumerate(product(*(range(1, n + 1) for n in declared.shape))):
        name = f"{declared.name}[{','.join(map(str, index))}]" if index else declared.name
        yield Variable(name, *facts, unit, bounds, declared.start, size, position)


class Archive:
    def __init__(self, file: Any, key: str) -> None:
        """`key` is the setting that named `file`, for messages."""
        require_fmpy()
        if not isinstance(file, str | os.PathLike):
            raise PisrlError(f"No FMU is given. Add {key}=plant.fmu.")
        self.path = Path(file).expanduser().resolve()
        self.name, self._setting = self.path.name, f"{key}={file}"
        if not self.path.is_file():
            raise PisrlError(f"{self._setting}: there is no file {self.path}. Check the path.")
        self._folder = Path(tempfile.mkdtemp(prefix="pisrl-fmu-"))
        finalize(self, _remove, self._folder, os.getpid())
        self._unpack()
        description = self._describe()
        identifier = description.coSimulation.modelIdentifier
        self._check_binary(identifier)
        # As FMPy's classes take it.
        self.location = {
            "guid": description.guid or "",
            "modelIdentifier": identifier,
            "unzipDirectory": str(self._folder),
        }

    def __deepcopy__(self, memo: object) -> "Archive":
        """It never changes, and a copy would not keep its folder alive."""
        return self

    def _unpack(self) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:
                for member in archive.infolist():
                    member.filename = member.filename.replace("\\", "/")  # from Windows tools
                    # `extract` keeps it in the folder, and drops its mode.
                    written = Path(archive.extract(member, self._folder))
                    if member.external_attr >> 16 & 0o100:
                        written.chmod(0o700)
        except (EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise PisrlError(
                f"{self._setting} is damaged or no FMU: it is not a valid zip archive. Check the "
                "path, or copy it again."
            ) from error
        except OSError as error:
            raise PisrlError(
                f"{self._setting} could not be unpacked: {error}. Check that it may be read, and "
                f"that {self._folder.parent} has room."
            ) from error
        if not (self._folder / DESCRIPTION).is_file():
            raise PisrlError(
                f"{self._setting} has no {DESCRIPTION} at its top. If you zipped it yourself, zip "
                "the folder's content and not the folder."
            )

    def _describe(self) -> Any:
        from fmpy import read_model_description

        try:
            # Not validated, since many tools break the schema in ways that do no harm.
            description = read_model_description(self._folder, validate=False)
            self.version = int(description.fmiVersion[0])
            self.variables = Variables(description, self.version, self.name)
            keys = ("startTime", "stopTime", "stepSize", "tolerance")
            texts = {key: getattr(description.defaultExperiment, key, None) for key in keys}
            times = {key: float(it) for key, it in texts.items() if it is not None}
            self.start_time = times.get("startTime", 0.0)
            self.tolerance = times.get("tolerance") or None
            self.duration = _positive(times.get("stopTime", math.nan) - self.start_time)
            self.step_size = _positive(times.get("stepSize", 0))
            # FMPy does not tell an attribute that is false from one that is left out.
            element = ElementTree.parse(self._folder / DESCRIPTION).find("CoSimulation")
            stated = {} if element is None else element.attrib
            self.internal_step = _positive(float(stated.get("fixedInternalStepSize", 0)))
            varies = stated.get("canHandleVariableCommunicationStepSize")
            self.varies_step = None if varies is None else varies.strip() in ("true", "1")
        except Exception as error:
            raise PisrlError(
                f"{self._setting}: its {DESCRIPTION} cannot be read ({error}). {EXPORT_AGAIN}."
            ) from error
        if self.version == 1:
            raise PisrlError(f"{self._setting} follows FMI 1.0, which is too old. {EXPORT_AGAIN}.")
        if description.coSimulation is None:
            kind = "model exchange" if description.modelExchange else "scheduled execution"
            raise PisrlError(
                f"{self._setting} is for {kind} only, so it brings no solver to step it. "
                f"{EXPORT_AGAIN}."
            )
        return description

    def _check_binary(self, identifier: str) -> None:
        import fmpy

        ours = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        library = f"{identifier}{fmpy.sharedLibraryExtension}"
        if (self._folder / "binaries" / ours / library).is_file():
            return
        platforms = sorted({it.parent.name for it in self._folder.glob("binaries/*/*")})
        if ours in platforms:
            raise PisrlError(f"{self._setting} lacks binaries/{ours}/{library}. {EXPORT_AGAIN}.")
        has = f"binaries for {', '.join(platforms)} only" if platforms else "no binary"
        cure = f"Export it again for {ours}, or with its sources."
        if any(self._folder.glob("sources/**/*.c")):
            cure = f"It holds its sources, so run: {command_line(['fmpy', 'compile', self.path])}"
        raise PisrlError(f"{self._setting} has {has}, and this machine is {ours}. {cure}")


def _positive(value: float) -> float | None:
    return value if 0 < value < math.inf else None


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)

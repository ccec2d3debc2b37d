"""Compiles the sources of an FMU for this machine, and zips its folder."""

import io
import os
import re
import shlex
import shutil
import subprocess
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from pisrl_torch.core.disk import write_atomically
from pisrl_torch.errors import PisrlError

UNUSED_FUNCTIONS = Path(__file__).with_name("unused.h")
COMPILERS = ("cc", "gcc", "clang")
# Fused multiplications would round otherwise than training did.
FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-shared", "-fPIC", "-DDISABLE_PREFIX")


def find_compiler() -> list[str] | None:
    """The command in CC, which may hold options, or else the first of the usual ones."""
    given = os.environ.get("CC", "").strip()
    commands = _ways_to_split(given) if given else ([name] for name in COMPILERS)
    return next((command for command in commands if shutil.which(command[0])), None)


def _ways_to_split(command: str) -> Iterator[list[str]]:
    """A path may hold spaces without quotes, and on Windows a backslash is no escape."""
    program, *options = re.split(r"\s+(?=-)", command)
    with suppress(ValueError):  # a quote is left open
        yield shlex.split(command)
    with suppress(ValueError):
        yield [word.strip('"') for word in shlex.split(command, posix=False)]
    yield [program, *" ".join(options).split()]


def compile_binary(
    folder: Path, identifier: str, version: int = 2, flags: Sequence[str] = ()
) -> None:
    """From the C files in `folder`/sources. The standard's headers are FMPy's."""
    import fmpy

    if (compiler := find_compiler()) is None:
        raise PisrlError("There is no C compiler. Install gcc or clang, or name one in CC.")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    binary = folder / "binaries" / platform / f"{identifier}{fmpy.sharedLibraryExtension}"
    binary.parent.mkdir(parents=True, exist_ok=True)
    headers = Path(fmpy.__file__).with_name("c-code")
    sources = sorted(str(it.relative_to(folder)) for it in folder.glob("sources/*.c"))
    command = [*compiler, *FLAGS, *flags, f"-I{headers}", *sources, "-o", str(binary), "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise PisrlError(
            f"{compiler[0]} could not compile the FMU. Name a compiler that takes gcc's options "
            f"in CC.\n{done.stderr[-1000:]}"
        )


def zip_folder(folder: Path, path: Path) -> None:
    """Without dates, so that the same content gives the same file."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for file in sorted(filter(Path.is_file, folder.rglob("*"))):
            member = zipfile.ZipInfo(file.relative_to(folder).as_posix())
            member.external_attr = file.stat().st_mode << 16
            archive.writestr(member, file.read_bytes(), zipfile.ZIP_DEFLATED)
    write_atomically(path, content.getvalue())

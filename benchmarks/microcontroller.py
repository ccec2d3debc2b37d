"""Cross-compiles policies for a Cortex-M4, and prints the flash and RAM that each takes."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from pisrl_torch.deploy.export.c_export import export_c
from pisrl_torch.errors import PisrlError
from pisrl_torch.policy.file import read_policy
from pisrl_torch.storage.run_folder import policy_paths

GCC, SIZE = "arm-none-eabi-gcc", "arm-none-eabi-size"
CHIP = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
COMPILE = ["-std=c99", "-Os", "-Wall", "-Werror", "-fstack-usage", "-c"]
LINK = ["--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections", "-Wl,--entry=step", "-lm"]
PRECISIONS = {"double": [], "float": ["-DPISRL_SINGLE"]}

PROGRAM = """
#include "policy.h"
static pisrl_state state;
float step(int first, const float *observation, const float *teacher_action, float *action)
{
    if (first) pisrl_reset(&state);
    return pisrl_act(&state, observation, teacher_action, action);
}
"""


class Footprint(NamedTuple):
    """In bytes."""

    flash: int  # tables, code, and the library routines that it calls
    static: int
    stack: int  # the header's own frames, without those of the library routines


def measure(folder: Path, flags: list[str]) -> Footprint:
    """Of `folder`/policy.h."""
    (folder / "step.c").write_text(PROGRAM)
    subprocess.run([GCC, *CHIP, *COMPILE, *flags, "step.c"], cwd=folder, check=True)
    subprocess.run([GCC, *CHIP, "step.o", *LINK, "-o", "step.elf"], cwd=folder, check=True)
    sizes = subprocess.check_output([SIZE, "step.elf"], cwd=folder, text=True)
    text, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    frames = (line.split("\t")[1] for line in (folder / "step.su").read_text().splitlines())
    return Footprint(text + data, data + zeroed, sum(map(int, frames)))


def rows(path: Path) -> list[str]:
    file = read_policy(policy_paths(path, 0)[0])
    with TemporaryDirectory() as folder:
        tables = export_c(file, Path(folder) / "policy.h")
        found = {name: measure(Path(folder), flags) for name, flags in PRECISIONS.items()}
    about = f"| {path} | {len(file.policy.cases or ()):,} | {tables:,}"
    return [
        f"{about} | {name} | {' | '.join(map('{:,}'.format, it))} |" for name, it in found.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.microcontroller", description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+", help="policy files, or folders for run 0")
    paths = parser.parse_args().paths
    if not shutil.which(GCC):
        sys.exit(
            f"{GCC} is missing. On Debian: apt install gcc-arm-none-eabi libnewlib-arm-none-eabi"
        )
    print(subprocess.check_output([GCC, "--version"], text=True).splitlines()[0], "\n")
    print("| policy | cases | tables | sums in | flash | static RAM | stack |")
    print("| --- " * 7 + "|")
    try:
        for path in paths:
            print(*rows(path), sep="\n")
    except PisrlError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

"""Writes the files that docs/tutorial-fmu.md starts from: tank.fmu and historian.csv.

python examples/fmu/make_files.py FOLDER
"""

import csv
import shutil
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import fmpy
import numpy as np

from pisrl_torch.deploy.export.packing import UNUSED_FUNCTIONS, compile_binary, zip_folder

HERE = Path(__file__).parent
LEVEL, INFLOW, VALVE, DEMAND = range(4)  # value references
DT, KP, KI = 2.0, 1.0, 0.02
TAGS = ("LIC101.PV", "FT101.PV", "LIC101.SP", "LIC101.OP")
SAMPLES, LOST = 900, range(400, 405)  # half an hour, in which the level's sensor is lost once


def build(folder: Path) -> None:
    (folder / "sources").mkdir()
    shutil.copy(HERE / "modelDescription.xml", folder)
    for source in (HERE / "tank.c", UNUSED_FUNCTIONS):
        shutil.copy(source, folder / "sources")
    compile_binary(folder, "tank")


def operate(folder: Path) -> Iterator[tuple[float, ...]]:
    """The value of each tag at each sample, under the plant's PI controller."""
    tank = fmpy.instantiate_fmu(str(folder), fmpy.read_model_description(folder))
    tank.setupExperiment()
    tank.enterInitializationMode()
    tank.exitInitializationMode()
    generator, integral = np.random.default_rng(0), 0.2
    for sample in range(SAMPLES):
        if sample % 60 == 0:
            wanted = generator.uniform(0.6, 1.4)
        if sample % 20 == 0:
            tank.setReal([DEMAND], [generator.uniform(0.015, 0.03)])
        level, inflow = tank.getReal([LEVEL, INFLOW])
        valve = min(max(KP * (wanted - level) + integral, 0.0), 1.0)
        integral += (valve - integral) * DT * KI / KP
        yield level, inflow, wanted, valve
        tank.setReal([VALVE], [valve])
        tank.doStep(sample * DT, DT)
    tank.freeInstance()


def export(samples: Iterator[tuple[float, ...]], path: Path) -> None:
    """As historians do: a row for each tag and time, only on change, and the newest first."""
    rows, last = [], dict.fromkeys(TAGS, "")
    for sample, values in enumerate(samples):
        time = datetime(2026, 3, 2, 6) + timedelta(seconds=sample * DT)
        for tag, value in zip(TAGS, values, strict=True):
            lost = sample in LOST and tag == TAGS[0]
            if (text := "I/O Timeout" if lost else f"{value:.5f}") != last[tag]:
                rows.append((tag, time, text, "Bad" if lost else "Good"))
            last[tag] = text
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("Tag", "Timestamp", "Value", "Quality"), *reversed(rows)])


def main(output: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        build(Path(folder))
        zip_folder(Path(folder), output / "tank.fmu")
        export(operate(Path(folder)), output / "historian.csv")
    print(f"Wrote tank.fmu and historian.csv to {output}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))

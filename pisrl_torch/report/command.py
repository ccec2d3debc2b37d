"""pisrl-report: from output folders to a page of tables, pictures and animations."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from pisrl_torch.errors import PisrlError

SHARED_OUTPUT = Path("outputs", "report")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="pisrl-report",
        description="Turn the output of training into one self-contained HTML page, plus PNGs.",
        epilog="Jobs on the same system are compared with each other. They need not be finished.",
    )
    parser.add_argument(
        "folders",
        metavar="DIR",
        type=Path,
        nargs="+",
        help="the output folder of a job or a sweep, or any folder that has such folders under it",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FOLDER",
        type=Path,
        help=f"where to write (default: DIR/report for one DIR, and {SHARED_OUTPUT} for several)",
    )
    given = parser.parse_args(arguments)
    output = given.folders[0] / "report" if len(given.folders) == 1 else SHARED_OUTPUT
    try:
        problems = _report(given.folders, (given.output or output).expanduser())
    except PisrlError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    if problems:
        sys.exit("\n".join(f"Left out of the report: {problem}" for problem in problems))


def _report(paths: Sequence[Path], output: Path) -> list[str]:
    # Imported late and in stages, so that --help and a wrong path answer at once.
    from pisrl_torch.storage.run_folder import find_run_folders

    folders = find_run_folders(paths)
    if output.exists() and not output.is_dir():
        raise PisrlError(f"{output} is a file. Give --output a folder for the page and its PNGs.")

    from tqdm import tqdm

    from pisrl_torch.report.page import PAGE, write_report

    with tqdm(total=len(folders), unit="job", leave=False, disable=None) as progress:
        problems = write_report(folders, output, progress.update)
    print(f"Wrote {(output / PAGE).resolve().as_uri()}, with its pictures beside it.")
    return problems


if __name__ == "__main__":
    main()

"""pisrl-tune: from a step test or a closed-loop record to a model and proposed gains."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pisrl_torch.config.checks import check_number
from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.core.disk import write_atomically, write_json
from pisrl_torch.errors import PisrlError

if TYPE_CHECKING:
    from pisrl_torch.retune.from_log import Identified, Log

VERSION = 1
GOOD_FIT = 0.7  # see `Check.fit`
PROPOSED = (
    "These gains are proposed, not proven: they have run only on the model. Try them under watch, "
    "or let algorithm=retune prove them against the present ones."
)


def main(arguments: Sequence[str] | None = None) -> None:
    given = _parser().parse_args(arguments)
    try:
        _tune(given)
    except PisrlError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pisrl-tune",
        description="Fit a model to a step test or a closed-loop record, and propose PID gains.",
        epilog="For several loops, give --measure and --action once for each, in the same order.",
    )
    add = parser.add_argument
    add("log", metavar="LOG", type=Path, help="a historian's export, or any log that demos takes")
    column: dict[str, Any] = {"metavar": "NAME", "action": "append"}
    each: dict[str, Any] = {"metavar": "NUMBER", "action": "append", "type": float}
    add("--measure", **column, required=True, help="the column or tag of the measurement")
    add("--action", **column, required=True, help="that of the controller's output")
    add("--load", **column, default=[], help="a measured load, for feedforward; may be repeated")
    add("--dt", type=float, help="the controller's sample time in seconds (default: the log's)")
    add("--before", **each, help="the action before the first row, if the log begins at its step")
    add("--kp", **each, help="the present gains in parallel form, for the margins before")
    add("--ki", **each, help="per second")
    add("--kd", **each, help="times seconds")
    add(
        "--max-sensitivity",
        type=float,
        metavar="PEAK",
        default=RetuneOptions.max_sensitivity,
        help="default: %(default)s",
    )
    add(
        "--max-travel",
        type=float,
        metavar="FACTOR",
        help="a multiple of the present gains' travel, or of SIMC's",
    )
    add("--json", metavar="FILE", type=Path, help="write the model and the gains here")
    add(
        "--picture",
        metavar="FILE",
        type=Path,
        help="the fit, as a PNG (default: beside --json, or outputs/LOG_fit.png)",
    )
    return parser


def _tune(given: argparse.Namespace) -> None:
    present = _checked_gains(given)
    picture = given.picture or (
        given.json.with_name(f"{given.json.stem}_fit.png")
        if given.json
        else Path("outputs", f"{given.log.stem}_fit.png")
    )
    files = [it.expanduser().resolve() for it in (given.log, picture, given.json) if it]
    if len(set(files)) < len(files):
        raise PisrlError("The log, --json and --picture must be different files.")

    # Imported late, so that --help and a wrong option answer at once.
    from pisrl_torch.report.closing_table import sheet_text
    from pisrl_torch.retune import from_log, sheet

    log = from_log.read(files[0], given.action, given.measure + given.load, given.dt, given.before)
    for remark in log.remarks:
        print(f"{given.log}: {remark}", file=sys.stderr)
    found = [from_log.identify(log, loop) for loop in range(len(given.action))]
    model = tuple(path for it in found for path in it.paths)
    new, old = from_log.propose(log, model, present, given.max_sensitivity, given.max_travel)
    content = sheet.of_blocks(new, old, model, log.names, log.units)
    for loop, it in zip(content["loops"], found, strict=True):
        loop |= {"check": it.check._asdict() if it.held_out else None}
        loop["fit"] = it.regression.check(it.fit).fit
    doubts = [
        doubt for it, name in zip(found, given.measure, strict=True) for doubt in _doubts(it, name)
    ]
    print(sheet_text(content), *doubts, PROPOSED, sep="\n")
    write_atomically(files[1], _picture(log, found))
    print(f"The fit is drawn in {picture}.")
    if given.json:
        content |= {"status": "proposed", "doubts": doubts, "paths": content.pop("model")}
        if len(found) == 1:
            after = content["loops"][0]["after"]
            content["model"] = content["paths"][0]
            content["gains"] = {key: after[key] for key in ("kp", "ki", "kd")}
        write_json(files[2], "tuning", VERSION, content)


def _checked_gains(given: argparse.Namespace) -> list[tuple[float, ...]] | None:
    """Checks the options, and gives each loop's present (kp, ki, kd), if there are any."""
    loops = len(given.measure)
    for key in ("action", "before", "kp", "ki", "kd"):
        values = getattr(given, key)
        if values is not None and len(values) != loops:
            raise PisrlError(f"Give --{key} once for each --measure: {loops}, not {len(values)}.")
        for value in values if values and key != "action" else ():
            check_number(f"--{key}", value, least=-1e300)
    names = given.measure + given.action + given.load
    if len(set(names)) < len(names):
        raise PisrlError("--measure, --action and --load must name different columns.")
    check_number("--max-sensitivity", given.max_sensitivity, least=1, above=True)
    for key, value in (("--dt", given.dt), ("--max-travel", given.max_travel)):
        if value is not None:
            check_number(key, value, above=True)
    if not (given.kp or given.ki or given.kd):
        return None
    gains = list(zip(*(it or [0.0] * loops for it in (given.kp, given.ki, given.kd)), strict=True))
    if any(min(it) < 0 < max(it) or not any(it) for it in gains):
        raise PisrlError(
            "Give a loop's --kp, --ki and --kd one sign: negative if more action lowers the "
            "measurement, and else positive."
        )
    return gains


def _doubts(found: "Identified", name: str) -> list[str]:
    doubts, main = [], found.fit.paths[0]
    if not found.held_out:
        doubts.append(
            f"The model of {name} was checked only on the rows that it was fitted to. A second "
            "step, back the other way, would let it be validated."
        )
    elif not found.check.passed:
        doubts.append(
            f"The model of {name} is poor: the log's first part does not predict its last. The "
            "plant may be far from linear, or have changed. Test again before you use the gains."
        )
    if (share := found.regression.check(found.fit).fit) < GOOD_FIT:
        doubts.append(
            f"The inputs explain only {max(share, 0):.0%} of {name}, so look at the picture. Name "
            "a load that moved with --load. If an action was stepped at the start, give --before."
        )
    if not main.integrates and max(main.lags) > found.regression.steps / 2:
        doubts.append(f"{name} had no time to settle, so only its gain over its lag is certain.")
    return doubts


def _picture(log: "Log", found: Sequence["Identified"]) -> bytes:
    import numpy as np

    from pisrl_torch.report import style

    figure = style.new_figure(4.5 * len(found), "The log, and the model driven by the log's inputs")
    rows = figure.subplots(2 * len(found), height_ratios=[2, 1] * len(found))
    for loop, (it, above, below) in enumerate(zip(found, rows[::2], rows[1::2], strict=True)):
        start = 0
        for record, simulated in zip(it.records, it.regression.simulate(it.fit), strict=True):
            times = (start + np.arange(len(simulated) + 1)) * it.stride * log.dt
            (logged,) = above.plot(times, record.observations[:, loop], color=style.TEACHER, lw=1)
            (fitted,) = above.plot(times[1:], simulated, color=style.LEARNED, lw=2)
            values = np.append(record.before[loop], record.actions[:, loop])
            below.step(times, values, where="pre", color=style.TEACHER, lw=1)
            below.plot(times[[0, 0]], values[:2], color=style.TEACHER, lw=1)
            start += len(simulated) + 1
        style.add_legend(above, [(logged, "log"), (fitted, "model")])
        for axes, signal in ((above, len(found) + loop), (below, loop)):
            unit = f" [{log.units[signal]}]" * bool(log.units[signal] not in log.names[signal])
            style.set_title(axes, log.names[signal] + unit)
            style.tidy(axes)
        below.sharex(above)
        below.set_xlabel(
            "time [s]" + ", with the fitted stretches end to end" * (len(it.records) > 1)
        )
    return style.png(figure)


if __name__ == "__main__":
    main()

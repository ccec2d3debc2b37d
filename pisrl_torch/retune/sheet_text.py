"""A sheet as lines of text. It imports nothing heavy, as closing tables and reports use it."""

from typing import Any

Sheet = dict[str, Any]
Table = list[list[str]]  # the first row has the titles


def tables_of(sheet: Sheet) -> list[Table]:
    """One for each loop, or one for the attributes of a controller that is written as code."""
    if "attributes" in sheet:
        keys = "before", "after"
        rows = [[it["name"], *(_number(it[key]) for key in keys)] for it in sheet["attributes"]]
        return [[["attribute", *keys], *rows]]
    return [_loop_table(loop, sheet["time_unit"]) for loop in sheet["loops"]]


def sentences_of(sheet: Sheet) -> list[str]:
    """What is not in the tables."""
    if "attributes" in sheet:
        return []
    unit = sheet["time_unit"]
    lines = [f"Sample time [{unit}]: {sheet['sample_time']:.6g}."]
    for it in sheet["feedforward"]:
        times = ", ".join(f"{key} {_number(it[key])}" for key in ("lead", "lag", "delay"))
        lines.append(
            f"Feedforward from {it['load']} to {it['action']}: gain {_number(it['gain'])}; "
            f"{times} [{unit}]."
        )
    lines += [
        f"Decoupler: add {_number(it['gain'])} times the PID output for {it['loop']} "
        f"to {it['action']}."
        for it in sheet["decoupler"]
    ]
    lines += [f"Model, {it['input']} to {it['output']}: {formula(it)}" for it in sheet["model"]]
    lines += [
        f"On data that it was not fitted to, the model of {it['measure']} missed "
        f"{it['check']['mismatch']:.0%} of the response to the actions, beyond what noise explains."
        for it in sheet["loops"]
        if it.get("check")
    ]
    return lines


def formula(path: Sheet) -> str:
    above = _number(path["gain"])
    if lead := path["lead"]:
        above += f" (1 {'+' if lead > 0 else '-'} {_number(abs(lead))} s)"
    if path["delay"] > 1e-3 * min(path["lags"], default=0):
        above += f" exp(-{_number(path['delay'])} s)"
    below = ["s"] * path["integrating"] + [f"(1 + {_number(lag)} s)" for lag in path["lags"]]
    if path["damping"] < 1:
        lag = path["lags"][0]
        below = [f"(1 + {_number(2 * path['damping'] * lag)} s + {_number(lag**2)} s^2)"]
    return f"{above} / " + (below[0] if len(below) == 1 else f"({' '.join(below)})")


def _loop_table(loop: Sheet, time: str) -> Table:
    gain = f"{loop['action_unit'] or loop['action']} per {loop['measure_unit'] or loop['measure']}"
    titles = {
        "kp": f"parallel kp [{gain}]",
        "ki": f"parallel ki [{gain} per {time}]",
        "kd": f"parallel kd [{gain}, times {time}]",
        "Kc": f"ISA Kc [{gain}]",
        "Ti": f"ISA Ti [{time}]",
        "Td": f"ISA Td [{time}]",
        "filter_time": f"derivative filter [{time}]",
        "sensitivity_peak": "sensitivity peak",
        "gain_margin": "gain margin",
        "delay_margin": f"delay margin [{time}]",
    }
    columns = [key for key in ("before", "after") if key in loop]
    rows = [
        [title, *(_number(loop[column][key]) for column in columns)]
        for key, title in titles.items()
        if key in loop["after"]
    ]
    return [[f"{loop['action']} controls {loop['measure']}", *columns], *rows]


def _number(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_number, value))}]"
    return "inf" if value is None else f"{value + 0.0:.4g}"

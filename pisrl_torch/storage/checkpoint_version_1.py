"""Converts the graph of a version 1 checkpoint, which held Python's names of that time."""

import re
from typing import Any

# Any other class is saved under its name in snake case.
RENAMED = {
    "JobState": "job",
    "Literal": "pisrl_literal",
    "Plus": "plus_gradient",
    "Repaired": "pisrl",
    "Trial": "learner_trial",
}
RECORDS = {  # named tuples, whose items were stored by position
    "Steps": ("explored_steps", "states noise advantages"),
    "TrialScore": ("trial_score", "total_reward steps failed"),
    "Watched": ("watched", "episodes steps failures worst_return repeats"),
}
KINDS = ("TEACHER", "CASES", "NETWORK", "CORRECTION")


def upgraded(graph: dict[str, Any]) -> dict[str, Any]:
    return graph | {"nodes": list(map(_upgraded_node, graph["nodes"]))}


def _upgraded_node(node: list[Any]) -> list[Any]:
    match node:
        case ["member", "Kind", member]:
            return ["state", "policy_kind", {"value": KINDS.index(member)}]
        case ["record", name, *items]:
            name, keys = RECORDS[name]
            return ["state", name, dict(zip(keys.split(), items, strict=True))]
        case ["object", name, attributes] if name.endswith("Options"):
            name = name.removesuffix("Options")
            return ["options", "pisrl_plus" if name == "Plus" else _saved_name(name), attributes]
        case ["object", name, attributes]:
            cached = ("total_reward", "teacher_steps") if name == "Episode" else ()
            entries = {key.lstrip("_"): it for key, it in attributes.items() if key not in cached}
            return ["state", _saved_name(name), entries]
    return node


def _saved_name(name: str) -> str:
    return RENAMED.get(name) or re.sub(r"\B([A-Z])", r"_\1", name).lower()

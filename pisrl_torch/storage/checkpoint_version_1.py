"""Converts the graph of a version 1 checkpoint, which held Python's names of that time."""

from typing import Any

STATES = {
    "Batch": "batch",
    "Bounds": "bounds",
    "CaseBase": "case_base",
    "Critic": "critic",
    "Episode": "episode",
    "Evolutionary": "evolutionary",
    "Exploration": "exploration",
    "Ib1": "ib1",
    "JobState": "job",
    "KnownSpace": "known_space",
    "LearnedFeatures": "learned_features",
    "Literal": "pisrl_literal",
    "LiveRun": "live_run",
    "Network": "network",
    "PairedTrial": "paired_trial",
    "PhaseTotals": "phase_totals",
    "Pisrl": "pisrl",
    "Plus": "plus_gradient",
    "Policy": "policy",
    "Repaired": "pisrl",
    "RiskSensitive": "risk_sensitive",
    "Run": "run",
    "SmoothChange": "smooth_change",
    "Spec": "spec",
    "StepCost": "step_cost",
    "Tally": "tally",
    "Trial": "learner_trial",
    "ValueFunction": "value_function",
    "Verifier": "verifier",
}
OPTIONS = {
    "EvolutionaryOptions": "evolutionary",
    "Ib1Options": "ib1",
    "LiteralOptions": "pisrl_literal",
    "PisrlOptions": "pisrl",
    "PlusOptions": "pisrl_plus",
    "RiskSensitiveOptions": "risk_sensitive",
}
RECORDS = {  # their items had places, not names
    "Steps": ("explored_steps", "states noise advantages"),
    "TrialScore": ("trial_score", "total_reward steps failed"),
    "Watched": ("watched", "episodes steps failures worst_return repeats"),
}
KINDS = ("TEACHER", "CASES", "NETWORK", "CORRECTION")
CACHED = {"Episode": ("total_reward", "teacher_steps")}


def upgraded(graph: dict[str, Any]) -> dict[str, Any]:
    return graph | {"nodes": list(map(_upgraded_node, graph["nodes"]))}


def _upgraded_node(node: list[Any]) -> list[Any]:
    match node:
        case ["member", "Kind", member]:
            return ["state", "policy_kind", {"value": KINDS.index(member)}]
        case ["record", name, *items]:
            name, entries = RECORDS[name]
            return ["state", name, dict(zip(entries.split(), items, strict=True))]
        case ["object", name, attributes] if name in OPTIONS:
            return ["options", OPTIONS[name], attributes]
        case ["object", name, attributes]:
            kept = {key: it for key, it in attributes.items() if key not in CACHED.get(name, ())}
            return [
                "state",
                STATES[name],
                {key.lstrip("_"): it for key, it in kept.items()},
            ]
    return node

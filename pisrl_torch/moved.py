"""Keeps the modules importable that the manual or the commands of an earlier release named."""

import importlib
import sys
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "cases": "policy.cases",
    "network": "policy.network",
    "episode": "core.episode",
    "domains": "paper.domains",
    "cli.train": "jobs.commands.train",
    "deploy.command": "jobs.commands.evaluate",
    "engines.rule": "engines.compiled_action",
    "learners.case_learner": "paper.case_learner",
    "learners.cloning": "paper.case_learner",
    "learners.literal": "paper.figure_8_improvement",
    "learners.paper.equations": "learning.equations",
    "learners.paper.figure_6_cloning": "paper.figure_6_cloning",
    "learners.paper.figure_7_values": "paper.figure_7_values",
    "learners.paper.figure_8_improvement": "paper.figure_8_improvement",
    "learners.pisrl": "paper.pisrl",
    "learners.replay.constants": "improve.settings",
    "learners.risk_sensitive": "paper.rivals.risk_sensitive",
    "learners.rules": "learning.equations",
    "engines.search.tree": "search.tree",
    "guard.watch": "policy.watch",
    "jobs.storage.checkpoint_version_1": "storage.checkpoint_version_1",
    "jobs.storage.codec": "storage.codec",
    "paper.equations": "learning.equations",
    "policy.loaded": "deploy.loaded",
}
PACKAGES = {
    "cli",
    "engines.search",
    "jobs.storage",
    "learners",
    "learners.paper",
    "learners.replay",
}
PREFIX = "pisrl_torch."


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        old = name.removeprefix(PREFIX) if name.startswith(PREFIX) else None
        if old not in MOVED and old not in PACKAGES:
            return None
        return ModuleSpec(name, self, is_package=old in PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        if (old := module.__name__.removeprefix(PREFIX)) in PACKAGES:
            return
        names = _public_names(MOVED[old])
        if old == "learners.literal":
            names["Literal"] = names["PisrlLiteral"]
        if old == "episode":
            names |= _public_names("policy.plan")
        if old == "engines.rule":
            names["decide"] = partial(names["decide"], hand_over=False)
        vars(module).update(names)


def _public_names(module: str) -> dict[str, Any]:
    found = vars(importlib.import_module(PREFIX + module))
    return {name: it for name, it in found.items() if not name.startswith("_")}


def forward_old_imports() -> None:
    sys.meta_path.append(_Forwarder())

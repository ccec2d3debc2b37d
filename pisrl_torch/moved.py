"""Keeps the modules importable that the manual of an earlier release named."""

import pkgutil
import sys
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "pisrl_torch.engines.rule": "pisrl_torch.engines.compiled_action",
    "pisrl_torch.learners.cloning": "pisrl_torch.learners.case_learner",
    "pisrl_torch.learners.literal": "pisrl_torch.learners.paper.figure_8_improvement",
    "pisrl_torch.learners.rules": "pisrl_torch.learners.paper.equations",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        found = vars(pkgutil.resolve_name(MOVED[module.__name__]))
        names = {name: it for name, it in found.items() if not name.startswith("_")}
        if "PisrlLiteral" in names:
            names["Literal"] = names["PisrlLiteral"]
        if "decide" in names:
            names["decide"] = partial(names["decide"], hand_over=False)
        vars(module).update(names)


def forward_old_imports() -> None:
    sys.meta_path.append(_Forwarder())

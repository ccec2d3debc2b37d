"""The code that a user names as the teacher, and which of its methods gives actions."""

import inspect
import json
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pisrl_torch.config.checks import check_type
from pisrl_torch.core.user_code import references
from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.errors import PisrlError

USUAL_METHODS = (
    *("get_action", "compute_action", "select_action", "choose_action", "action"),
    *("policy", "control", "predict", "step"),
)
NEVER_ACTIONS = ("reset", "close", "seed", "render", "save", "load")


@dataclass(frozen=True)
class Configured:
    """A teacher with the user's `teacher_method` and `teacher_kwargs`."""

    source: Any
    method: str | None = None
    keywords: Mapping[str, Any] = field(default_factory=dict)


def find_teacher(teacher: Any, method: str | None = None, keywords: Any = None) -> Any:
    """The function, class, object or model that `teacher` is or names, ready for `Teacher`."""
    check_type("domain.teacher_method", method, str | None, "a name, such as get_action")
    check_type("domain.teacher_kwargs", keywords, Mapping | None, "keywords, such as kp=2")
    if isinstance(teacher, Configured):
        return find_teacher(teacher.source, method or teacher.method, keywords or teacher.keywords)
    found = teacher
    if isinstance(teacher, str | Path):
        name = references.absolute(str(teacher))
        is_model = name.endswith(".zip")
        found = load_model(Path(name)) if is_model else references.load(name, "domain.teacher")
    if not inspect.isclass(found):  # a class may get its methods only when it is made
        method_name(found, method)
    return Configured(found, method, dict(keywords or {})) if method or keywords else found


def is_model(teacher: Any) -> bool:
    return hasattr(teacher, "predict") and hasattr(teacher, "action_space")


def method_name(teacher: Any, named: str | None) -> str | None:
    """The method to ask, or None for a model or a teacher that is called itself."""
    if named is not None and callable(getattr(teacher, named, None)):
        return named
    kind = type(teacher).__name__
    if named is not None:
        found = ", ".join(_candidates(teacher))
        cure = f"Choose from {found}." if found else "Leave it out."
        raise PisrlError(f"domain.teacher_method={named}: a {kind} has no such method. {cure}")
    if is_model(teacher):
        return None
    if hasattr(teacher, "act"):
        return "act"
    if callable(teacher):
        return None
    candidates = _candidates(teacher)
    likely = [name for name in candidates if name in USUAL_METHODS] or candidates
    if len(likely) == 1:
        return likely[0]
    if likely:
        raise PisrlError(
            f"The teacher, a {kind}, has several methods that might give an action: "
            f"{', '.join(candidates)}. Name one, as in domain.teacher_method={likely[0]}."
        )
    raise PisrlError(
        f"The teacher is a {kind}, with no method that takes an observation. Give a function from "
        "an observation to an action, a class with such a method, or a Stable-Baselines3 model."
    )


def method_of(teacher: Any, name: str | None) -> Callable[..., Any]:
    """`name` is from `method_name`."""
    if is_model(teacher) and name in (None, "predict"):
        return partial(_predict, teacher)
    return teacher if name is None else getattr(teacher, name)


def _predict(model: Any, observation: Any, deterministic: bool = True) -> Any:
    # One observation a call, as a batch's rounding would depend on the other runs.
    return model.predict(observation, deterministic=deterministic)[0]


def _candidates(teacher: Any) -> list[str]:
    names = []
    for name in dir(teacher):
        member = inspect.getattr_static(teacher, name, None)  # runs no property
        if name.startswith("_") or name in NEVER_ACTIONS:
            continue
        if inspect.isfunction(member) or isinstance(member, staticmethod | classmethod):
            if inspect.signature(getattr(teacher, name)).parameters:
                names.append(name)
        elif name in USUAL_METHODS and callable(member):
            names.append(name)
    return names


def load_model(path: Path) -> Any:
    """The model in a .zip. It holds pickles, so loading it runs the code of whoever made it."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise PisrlError(
            f"{path} is not a Stable-Baselines3 model ({error}). Give a file from model.save()."
        ) from error
    try:
        import stable_baselines3 as sb3
    except ImportError as error:
        raise PisrlError(f"The teacher {path} needs: pip install stable-baselines3") from error
    # The file does not name its algorithm, so it is told by the first of these settings.
    marks = {
        "clip_range": "PPO",
        "target_entropy": "SAC",
        "policy_delay": "TD3",
        "gae_lambda": "A2C",
    }
    algorithm = next((getattr(sb3, marks[mark]) for mark in marks if mark in data), None)
    if algorithm is None:
        raise PisrlError(
            f"{path} holds no PPO, A2C, SAC, TD3 or DDPG model. Load it in a file of your own, "
            "and name the model as file.py:name."
        )
    try:
        return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except Exception as error:
        raise blame(error, f"Loading the teacher {path}") from error

"""Checks on a user's own learner. Compiled code, and the system, trust what a learner gives."""

import inspect
from numbers import Integral
from typing import Any

import torch

from pisrl_torch.core.state import layout_of
from pisrl_torch.errors import PisrlError
from pisrl_torch.learning.base import Learner
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.file import check_parts, tensors_of
from pisrl_torch.policy.plan import Plan

LEARNING_PHASES = ("clone", "value", "improve")


def check_class(cls: Any) -> None:
    if not (inspect.isclass(cls) and issubclass(cls, Learner)):
        raise PisrlError(f"The options' learner must be a subclass of Learner, not {cls!r}.")
    if missing := sorted(cls.__abstractmethods__):
        raise PisrlError(f"{cls.__name__} lacks {', '.join(missing)}. A learner must define each.")
    if layout_of(cls) is None:
        raise PisrlError(
            f'{cls.__name__} could not be saved. List its attributes: @saved_as("name", "a b c").'
        )


def check_phase(learner: Learner) -> None:
    if learner.phase not in LEARNING_PHASES:
        raise PisrlError(
            f"{type(learner).__name__}.phase is {learner.phase!r}. "
            f"Choose from: {', '.join(LEARNING_PHASES)}."
        )


def check_plan(learner: Learner, plan: Plan, spec: Spec) -> None:
    who = type(learner).__name__
    if not (isinstance(plan, Plan) and isinstance(plan.policy, Policy)):
        raise PisrlError(f"{who}.plan must return Plan(policy), and {who}.policy a Policy.")
    try:
        check_parts(plan.policy, spec)
        tensors = tensors_of(plan.policy)
        if plan.policy.cases is not None and plan.policy.cases.actions.shape[1] != spec.action_size:
            raise ValueError("the cases' actions")
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise PisrlError(
            f"The parts of {who}'s policy do not fit together ({error}). See help(Policy); the "
            f"system has {spec.observation_size} observed values and {spec.action_size} actions."
        ) from error
    if plan.noise is not None:
        shape = (spec.horizon, spec.action_size)
        if not isinstance(plan.noise, torch.Tensor) or plan.noise.shape != shape:
            raise PisrlError(f"{who}'s noise must be a tensor of shape (horizon, action), {shape}.")
        tensors["noise"] = plan.noise
    for name, tensor in tensors.items():
        if tensor.dtype != torch.float32 or not tensor.isfinite().all():
            raise PisrlError(f"{who}'s {name} must hold finite float32 values. It was not played.")


def check_updates(learner: Learner, updates: Any) -> None:
    if not isinstance(updates, Integral):
        raise PisrlError(
            f"{type(learner).__name__}.learn must return its number of updates, not {updates!r}."
        )

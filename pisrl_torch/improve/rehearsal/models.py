"""Fits the models of plant, teacher and reward, and selects their structure.

These are pure functions, for all runs at once and on any device.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.dataset import Rows
from pisrl_torch.improve.rehearsal.ensemble import Ensemble, Examples, Model, fit
from pisrl_torch.improve.rehearsal.rollout import (
    Models,
    Problem,
    Scenario,
    Simulator,
    columns_of,
    model_examples,
)
from pisrl_torch.improve.settings import RehearsalSettings


@saved_as(
    "rehearsal_ensembles",
    "plant bare_plant=markov_plant teacher bare_teacher=static_teacher reward",
)
class Ensembles(NamedTuple):
    plant: Ensemble
    markov_plant: Ensemble  # it sees no history
    teacher: Ensemble  # it predicts the action's change, and so can hold an integrator
    static_teacher: Ensemble  # it predicts the action from the observation
    reward: Ensemble


class Structure(NamedTuple):
    last_input: str
    linear_inputs: str
    network_inputs: str
    thinning: int  # its network makes one in so many of the updates


# The plant's models do not see the teacher's action, and the networks see little history.
STRUCTURES = (
    Structure(
        "action",
        "obs obs_step obs_drift lag_1 lag_2 fast_mean slow_mean action",
        "obs obs_step action",
        2,
    ),
    Structure("action", "obs action", "obs action", 1),
    Structure(
        "change",
        "obs obs_step obs_drift teacher teacher_step action change",
        "obs teacher change",
        3,
    ),
    Structure("change", "obs change", "obs change", 3),
)


def training_data(rows: Rows, errors: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each of `Ensembles`: its inputs, its outputs, and which rows are usable."""
    plant, teacher, reward = model_examples(rows, errors)
    next_action = rows.steps[..., columns_of(rows, errors).at["next_teacher"]]
    for_plant, for_teacher = rows.usable[..., :1], rows.usable[..., 1:]
    teachers = (*teacher, for_teacher), (teacher[0], next_action, for_teacher)
    return [(*plant, for_plant), (*plant, for_plant), *teachers, (*reward, rows.scored > 0)]


def fit_all(
    old: Ensembles,
    rows: Rows,
    errors: Tensor,
    weights: Tensor,
    batches: Tensor,
    fresh: Tensor,
    settings: RehearsalSettings,
) -> Ensembles:
    """`weights` are [runs, rows], and `batches` [runs, updates, batch] hold rows."""
    columns, fitted = columns_of(rows, errors), []
    for ensemble, structure, (inputs, outputs, usable) in zip(
        old, (*STRUCTURES, None), training_data(rows, errors), strict=True
    ):
        masks = [torch.ones(inputs.shape[2])] * 2
        if structure is not None:
            masks = [columns.mask(names, structure.last_input) for names in structure[1:3]]
        linear, network = (it.to(inputs.device).expand(len(inputs), -1) for it in masks)
        counted = weights[..., None] * usable
        own_batches = batches[:, :: structure.thinning if structure else 1]
        examples = Examples(inputs, outputs, counted, rows.folds, linear, network, own_batches)
        fitted.append(fit(ensemble, examples, fresh, settings))
    return Ensembles(*fitted)


def select(
    ensembles: Ensembles,
    problem: Problem,
    actor: Actor,
    recorded: Scenario,
    settings: RehearsalSettings,
) -> Models:
    """`recorded` replays the recorded corrections, and `problem` has no models yet.

    The best one-step predictor may merely extrapolate the last step, and diverge. So each member
    takes the plant model with the least simulation error over whole segments.
    """
    at, members = columns_of(problem.rows, problem.errors).at, settings.members
    static, identity = ensembles.static_teacher.model(), torch.zeros_like(ensembles.teacher.linear)
    identity[:, :, at["teacher"]] = torch.eye(identity.shape[3], device=identity.device)
    teachers = static._replace(linear=static.linear - identity), ensembles.teacher.model()
    # Errors in the change accumulate, so the static model may be several times worse in one step.
    bound = settings.static_teacher_error * ensembles.teacher.error
    is_static = (ensembles.static_teacher.error < bound).all(1)[:, None, None, None]
    teacher = Model(*(torch.where(is_static, *parts) for parts in zip(*teachers, strict=True)))

    forms = ensembles.plant.model(), ensembles.markov_plant.model(), ensembles.plant.model(False)
    plants = Model(*(torch.cat(parts, 1) for parts in zip(*forms, strict=True)))
    reward = ensembles.reward.model()
    others = (Model(*(it.repeat(1, len(forms), 1, 1) for it in one)) for one in (teacher, reward))
    simulator = Simulator(
        problem._replace(models=Models(plants, *others)), settings, open_loop=True
    )
    errors = simulator.roll_out(actor.scaled(0), recorded).deviation.mean(2).nan_to_num(torch.inf)
    errors[:, :members] *= settings.simple_plant_error
    chosen = errors.unflatten(1, (len(forms), -1)).argmin(1) * members
    chosen = chosen + torch.arange(members, device=errors.device)
    # A member that diverges in every form is replaced by the best one.
    least, best = errors.min(1, keepdim=True)
    chosen = chosen.where(errors.gather(1, chosen) < settings.max_member_error * least, best)
    runs = torch.arange(len(chosen), device=chosen.device)[:, None]
    teacher = Model(*(it[runs, chosen % members] for it in teacher))
    return Models(Model(*(it[runs, chosen] for it in plants)), teacher, reward)

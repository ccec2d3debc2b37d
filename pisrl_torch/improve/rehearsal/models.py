"""Fits the models of plant, teacher and reward, and picks the forms that hold up over many steps.

These are pure functions, for all runs at once and on any device.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal import settings
from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.ensemble import Ensemble, Examples, Model, fit
from pisrl_torch.improve.rehearsal.record import Rows
from pisrl_torch.improve.rehearsal.rollout import (
    Conditions,
    Models,
    Rehearsal,
    Scene,
    examples_of,
    parts_of,
)


@saved_as("rehearsal_ensembles", "plant bare_plant teacher bare_teacher reward")
class Ensembles(NamedTuple):
    """A bare one has no memory."""

    plant: Ensemble
    bare_plant: Ensemble
    teacher: Ensemble
    bare_teacher: Ensemble  # it gives the next action, where the other gives the change
    reward: Ensemble


class Form(NamedTuple):
    last_input: str
    linear: str  # the parts that the line may use
    curved: str  # and the network
    thinning: int  # it makes one in so many of the updates


# The teacher's action must not explain the plant, nor a long memory bend a network.
FORMS = (
    Form("action", "reading move drift last before quick slow action", "reading move action", 2),
    Form("action", "reading action", "reading action", 1),
    Form("change", "reading move drift taught turn action change", "reading taught change", 3),
    Form("change", "reading change", "reading change", 3),
)


def tasks(rows: Rows, errors: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each of `Ensembles`: its inputs, its outputs, and the rows that can teach it."""
    plant, teacher, reward = examples_of(rows, errors)
    following = rows.steps[..., parts_of(errors.shape[1] - 1, rows.free.shape[2]).at["next"]]
    settled, shown = rows.settled[..., :1], rows.settled[..., 1:]
    teachers = (*teacher, shown), (teacher[0], following, shown)
    return [(*plant, settled), (*plant, settled), *teachers, (*reward, rows.scored > 0)]


def fit_all(
    old: Ensembles, rows: Rows, errors: Tensor, weights: Tensor, batches: Tensor, fresh: Tensor
) -> Ensembles:
    """`weights` are [runs, rows], and `batches` [runs, updates, batch] hold rows."""
    parts, fitted = parts_of(errors.shape[1] - 1, rows.free.shape[2]), []
    for ensemble, form, task in zip(old, (*FORMS, None), tasks(rows, errors), strict=True):
        inputs, outputs, usable = task
        masks = [torch.ones(inputs.shape[2])] * 2
        if form is not None:
            masks = [parts.mask(it, form.last_input) for it in (form.linear, form.curved)]
        linear, curved = (it.to(inputs.device).expand(len(inputs), -1) for it in masks)
        counted, own = weights[..., None] * usable, batches[:, :: form.thinning if form else 1]
        examples = Examples(inputs, outputs, counted, rows.folds, linear, curved, own)
        fitted.append(fit(ensemble, examples, fresh))
    return Ensembles(*fitted)


def choose(ensembles: Ensembles, scene: Scene, actor: Actor, recorded: Conditions) -> Models:
    """`recorded` plays stretches with the corrections that they had, and `scene` lacks models.

    A model that foretells one step best may only extend the last one, and then run away. So each
    member takes the form of the plant that follows whole stretches best, with no help from them.
    """
    taught = parts_of(scene.errors.shape[1] - 1, actor.last.shape[2]).at["taught"]
    bare, less = ensembles.bare_teacher.model(), torch.zeros_like(ensembles.teacher.line)
    less[:, :, taught] = torch.eye(less.shape[3], device=less.device)
    # Errors in a teacher's change add up, so a bare one may be several times worse for one step.
    forgets = ensembles.bare_teacher.error < settings.BARE_TEACHER_ERRORS * ensembles.teacher.error
    teachers = bare._replace(line=bare.line - less), ensembles.teacher.model()
    pick = forgets.all(1)[:, None, None, None]
    teacher = Model(*(torch.where(pick, *parts) for parts in zip(*teachers, strict=True)))

    forms = ensembles.plant.model(), ensembles.bare_plant.model(), ensembles.plant.model(False)
    plants = Model(*(torch.cat(parts, 1) for parts in zip(*forms, strict=True)))
    reward = ensembles.reward.model()
    others = (Model(*(it.repeat(1, len(forms), 1, 1) for it in one)) for one in (teacher, reward))
    rehearsal = Rehearsal(scene._replace(models=Models(plants, *others)), unaided=True)
    misses = rehearsal.play(actor.scaled(0), recorded).departure.mean(2).nan_to_num(torch.inf)
    misses[:, : settings.MEMBERS] *= settings.WORTH_A_FORM
    own = torch.arange(settings.MEMBERS, device=misses.device)
    members = misses.unflatten(1, (len(forms), -1)).argmin(1) * settings.MEMBERS + own
    # A member that runs away in every form makes room for the best.
    least, best = misses.min(1, keepdim=True)
    members = members.where(misses.gather(1, members) < settings.RUNAWAY * least, best)
    runs = torch.arange(len(members), device=members.device)[:, None]
    teacher = Model(*(it[runs, members % settings.MEMBERS] for it in teacher))
    return Models(Model(*(it[runs, members] for it in plants)), teacher, reward)

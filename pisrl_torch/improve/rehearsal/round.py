"""Prepares the batched calls of one round: draws their data, and pads it to common shapes."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.improve.rehearsal import models, policy_search
from pisrl_torch.improve.rehearsal.actor import Actor
from pisrl_torch.improve.rehearsal.dataset import Dataset
from pisrl_torch.improve.rehearsal.models import Ensembles
from pisrl_torch.improve.rehearsal.policy_search import Scores
from pisrl_torch.improve.rehearsal.rollout import Problem, Scenario
from pisrl_torch.improve.settings import RehearsalSettings
from pisrl_torch.learning.batching import Call, Work, stacked

ROW_PADDING, FENCE_PADDING = 512, 16  # sizes are multiples of these, so that runs share a batch


class Case(NamedTuple):
    """An actor to evaluate."""

    actor: Actor
    starts: Tensor
    noise: Array | float = 0.0  # [steps, segments, action]
    hand_over: bool = False  # half-way through each segment


@cache  # runs share a batch only if their function is the same object
def _bound(function: Callable[..., Any], settings: RehearsalSettings) -> Callable[..., Any]:
    return partial(function, settings=settings)


class Round:
    def __init__(
        self,
        dataset: Dataset,
        errors: Tensor,
        mix: Tensor,
        fences: Array | None,
        radius: float,
        rng: np.random.Generator,
    ) -> None:
        """`errors` and `mix` are as in `Problem`, and `fences` as in `Policy`."""
        self.dataset, self.settings, self.rng = dataset, dataset.settings, rng
        self.rows, scales = dataset.all_rows(), dataset.scales
        self.padding = -self.rows.size % ROW_PADDING
        fences = np.zeros((len(scales.centre) + 1, 0)) if fences is None else fences.astype(float)
        planes = np.zeros((len(fences), (fences.shape[1] // FENCE_PADDING + 1) * FENCE_PADDING))
        planes[-1] = 1
        planes[:, : fences.shape[1]] = np.r_[
            fences[:-1] * scales.std[:, None], fences[-1:] + scales.centre @ fences[:-1]
        ]
        bounds = (dataset.bounds - np.outer([1, 1, 0], scales.action_centre)) / scales.unit
        safe = (dataset.safe_range - scales.centre) / scales.std
        growth = self.settings.box_growth * max(radius, 1) ** 0.5 * np.ptp(safe, axis=0).clip(1)
        box = safe + np.outer([-1, 1], growth)
        rows = self.rows.take(self._tensor(np.r_[np.zeros(self.padding, int), : self.rows.size]))
        rest = bounds, planes, box, dataset.teacher_travel, dataset.reward_std()
        self.problem = Problem(rows, None, errors, mix, *map(self._tensor, rest))

    def fit(self, old: Ensembles, actor: Actor, fresh: bool) -> Work[Ensembles]:
        """Also gives the problem its models."""
        settings, size, rng = self.settings, self.rows.size, self.rng
        count = min(size, settings.model_rows)
        picks = rng.choice(size, count, replace=False)
        weights = np.r_[np.ones(count), np.zeros(-count % ROW_PADDING)]
        shape = settings.model_updates * (2 if fresh else 1), settings.model_batch
        batches = rng.integers(count, size=shape)
        sample = self.rows.take(self._tensor(np.resize(picks, len(weights))))
        drawn = map(self._tensor, (weights, batches, fresh))
        ensembles = yield self._call(models.fit_all, old, sample, self.problem.errors, *drawn)

        starts, at = self.starts(), self.dataset.at
        rows = starts + self._tensor(np.arange(self.dataset.length))[:, None]
        steps = self.problem.rows.steps[rows.clamp(max=self.problem.rows.size - 1)]
        recorded = Scenario(starts, steps[..., at["action"]] - steps[..., at["teacher"]])
        chosen = yield self._call(models.select, ensembles, self.problem, actor, recorded)
        self.problem = self.problem._replace(models=chosen)
        return ensembles

    def improve(
        self, actor: Actor, step_sizes: Tensor, radius: float, travel_price: float
    ) -> Work[tuple[list[Actor], Tensor]]:
        """The candidates, and the adapted `step_sizes`."""
        settings = self.settings
        scenarios = stacked([self._perturbed() for _ in range(settings.iterations)])
        shape = settings.iterations, settings.actor_updates, settings.actor_batch
        rest = map(self._tensor, (self.rng.random(shape), radius, travel_price))
        actors, step_sizes = yield self._call(
            policy_search.improve, self.problem, actor, step_sizes, scenarios, *rest
        )
        return [Actor(*layers) for layers in zip(*actors, strict=True)], step_sizes

    def evaluate(self, cases: list[Case]) -> Work[Scores[Array]]:
        """As arrays [cases, members]."""
        length, actions, scenarios = self.dataset.length, len(self.dataset.scales.unit), []
        for case in cases:
            noise = np.zeros((length, len(case.starts), actions)) + case.noise
            trust = np.ones((length, len(case.starts), 1))
            trust[length // 2 :] -= case.hand_over
            scenarios.append(Scenario(case.starts, self._tensor(noise), self._tensor(trust)))
        actors = stacked([case.actor for case in cases])
        scores = yield self._call(policy_search.evaluate, self.problem, actors, stacked(scenarios))
        return Scores(*(it.cpu().double().numpy() for it in scores))

    def starts(self, latest: int | None = None) -> Tensor:
        """Of segments that cover the `latest` rows, or else all."""
        settings, rows, length = self.settings, self.rows, self.dataset.length
        count = max(settings.rollout_steps // length, settings.min_rollouts)
        ages = (np.arange(count) + self.rng.random(count)) / count
        ages = min(latest or rows.size, rows.size) * ages
        middle = self._tensor(rows.size - 1 - self.rng.permutation(ages).astype(int))
        start = torch.minimum(middle - length // 2, middle + rows.left[middle] - length)
        return torch.maximum(start, middle - rows.age[middle]) + self.padding

    def _perturbed(self) -> Scenario:
        """Domain randomisation, so that the correction keeps a margin."""
        starts, settings, scales = self.starts(), self.settings, self.dataset.scales
        shape = self.dataset.length, len(starts)
        kinds = self.rng.permuted(np.arange(len(starts)) + self.rng.integers(8))[:, None] % 8
        delayed, gain = 1.0 * (kinds == 0), np.where(kinds == 1, settings.actuator_gain, 1.0)
        draws = self.rng.standard_normal((*shape, len(scales.centre)))
        perturbations = delayed, gain, draws * (kinds == 2) * settings.sensor_noise
        noise = self._tensor(np.zeros((*shape, len(scales.unit))))
        return Scenario(starts, noise, None, *map(self._tensor, perturbations))

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Call:
        return Call(_bound(function, self.settings), arguments, batched=True)

    def _tensor(self, values: Any) -> Tensor:
        tensor = torch.as_tensor(np.asarray(values))
        return (tensor.float() if tensor.is_floating_point() else tensor).to(self.dataset.device)

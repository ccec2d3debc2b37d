"""One-step models: sparse linear regression, plus a small network where that predicts better.

Policy search needs the models' gradients to be right, and from few episodes a network gets them
wrong. So the network is used only for outputs where it clearly wins on held-out rows. All tensors
begin with [runs].
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu, smooth_l1_loss

from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal.adam import minimise
from pisrl_torch.improve.settings import RehearsalSettings

MIN_RIDGE, MAX_RIDGE = 1e-6, 1e3
OUTLIER = 3.0  # mean errors at which a row's weight is a half, as at a set-point step
NEGLIGIBLE = 0.005  # of an output's size; a network must gain more than this


class Model(NamedTuple):
    """An ensemble as it is used: output = linear + network. The layers are as in `Ensemble`."""

    linear: Tensor
    first: Tensor
    second: Tensor
    last: Tensor


@saved_as("ensemble", "line=linear first second last plain=linear_only bends=nonlinear error")
class Ensemble(NamedTuple):
    """Each layer is [members, inputs + 1, outputs], with the bias last."""

    linear: Tensor  # beside the network
    first: Tensor
    second: Tensor
    last: Tensor  # it has no bias
    linear_only: Tensor  # fitted without the network
    nonlinear: Tensor  # [outputs] bool: the network is used
    error: Tensor  # [outputs]: the mean absolute one, on held-out rows

    @classmethod
    def random(
        cls, inputs: int, outputs: int, settings: RehearsalSettings, rng: np.random.Generator
    ) -> "Ensemble":
        """For one run, and for standardised inputs."""
        members, units = settings.members, settings.model_units
        first, second = (
            torch.from_numpy(rng.standard_normal((members, rows + 1, units), np.float32))
            for rows in (inputs, units)
        )
        zero, last = torch.zeros(members, inputs + 1, outputs), torch.zeros(members, units, outputs)
        error = torch.zeros(outputs)
        return cls(zero, 0.7 * first, second / units**0.5, last, zero, error > 0, error)

    def model(self, use_network: bool = True) -> Model:
        nonlinear = self.nonlinear[:, None, None] & use_network
        linear = torch.where(nonlinear, self.linear, self.linear_only)
        return Model(linear, self.first, self.second, self.last * nonlinear)


class Examples(NamedTuple):
    inputs: Tensor  # [rows, inputs]
    outputs: Tensor  # [rows, outputs]
    weights: Tensor  # [rows, outputs or 1]
    folds: Tensor  # [rows]: the member that holds each out
    linear_mask: Tensor  # [inputs]: 1 for those that the linear part may use
    network_mask: Tensor
    batches: Tensor  # [updates, batch]: rows for the network


class Predictor:
    """An ensemble with runs and members as one axis, for many small calls."""

    def __init__(self, model: Model) -> None:
        *layers, last = (it.flatten(0, 1) for it in model)
        self._linear, self._first, self._second = ((it[:, -1:], it[:, :-1]) for it in layers)
        self._last = last if last.any() else None

    def __call__(self, inputs: Tensor, offset: Tensor) -> Tensor:
        """[runs * members, rows, inputs] -> [..., outputs], with `offset` in place of the bias."""
        outputs = torch.baddbmm(offset, inputs, self._linear[1])
        if self._last is None:
            return outputs
        hidden = silu(torch.baddbmm(self._first[0], inputs, self._first[1]))
        hidden = silu(torch.baddbmm(self._second[0], hidden, self._second[1]))
        return torch.baddbmm(outputs, hidden, self._last)


def fit(old: Ensemble, examples: Examples, fresh: Tensor, settings: RehearsalSettings) -> Ensemble:
    """Warm-started from `old`. `fresh` [runs] says that it has never been fitted."""
    inputs, outputs, weights, folds, linear_mask, network_mask, batches = examples
    members, fresh = old.linear.shape[1], fresh[:, None, None, None]
    z, to_raw, to_standard = _standardise(inputs, linear_mask)
    size = (outputs - outputs.median(1, keepdim=True).values).abs().mean(1)[:, None, None] + 1e-6
    x, y = z[:, None], outputs[:, None] / size
    held_out = (folds[:, None] == torch.arange(members, device=x.device)[:, None])[..., None]
    train, test = weights[:, None] * ~held_out + 1e-12, weights[:, None] * held_out
    least, most = map(math.log10, settings.sparsity)
    sparsity = torch.logspace(least, most, members, device=x.device)

    start = to_standard @ old.linear_only / size
    linear_only, ridge = _sparse_regression(x, y, train, start, None, sparsity, rounds=3)

    # The network learns the residual. A linear term trained with it takes up what is linear.
    linear = torch.where(fresh, linear_only, to_standard @ old.linear / size)
    residual = (y - x @ linear_only).abs() * train
    residual = residual.sum((1, 2), True) / train.sum((1, 2), True) + 1e-3
    used = torch.cat([network_mask, network_mask[:, :1] * 0 + 1], 1)[:, None, :, None]
    initial = old.first * used / used.sum(2, keepdim=True).sqrt()
    first = torch.where(fresh, initial, to_standard @ old.first)
    runs, rows = torch.arange(len(x), device=x.device)[:, None], batches.flatten(1)
    x_network, x_linear = (
        it[runs, rows].unflatten(1, (-1, 1, batches.shape[2])).unbind(1)
        for it in (z * used[:, 0].mT, _whiten(z))
    )
    targets, counted = (
        it.transpose(1, 2)[runs, rows].unflatten(1, batches.shape[1:]).transpose(2, 3).unbind(1)
        for it in ((y - x @ linear) / residual, (train > 1e-9).float())
    )

    def loss(layers: list[Tensor], n: int) -> Tensor:
        predicted = _network(x_network[n], *layers[:3]) + x_linear[n] @ layers[3]
        errors = smooth_l1_loss(predicted, targets[n], beta=0.05, reduction="none")
        return (errors * counted[n]).mean((2, 3)).sum()

    updates = batches.shape[1]
    schedule = [min(1, 2.05 - 2 * n / updates, (n + 1) / 10) for n in range(updates)]
    layers = [first, old.second, old.last / (size * residual), torch.zeros_like(linear)]
    first, second, last, _ = minimise(loss, layers, [settings.model_lr * it for it in schedule])
    first, last = first * used, last * residual
    rest = y - _network(x, first, second, last)
    linear, _ = _sparse_regression(x, rest, train, linear, ridge, sparsity, rounds=2)

    with_network, without = (
        (errors.abs().clamp(max=3) * test).sum((1, 2))
        for errors in (rest - x @ linear, y - x @ linear_only)
    )
    linear, linear_only = to_raw @ linear * size, to_raw @ linear_only * size
    wins = with_network < settings.network_error * without - NEGLIGIBLE * test.sum((1, 2))
    error = torch.where(wins, with_network, without) / (test.sum((1, 2)) + 1e-9) * size[:, 0, 0]
    return Ensemble(linear, to_raw @ first, second, last * size, linear_only, wins, error)


def _network(x: Tensor, first: Tensor, second: Tensor, last: Tensor) -> Tensor:
    return silu(silu(x @ first) @ second[..., :-1, :] + second[..., -1:, :]) @ last


def _standardise(inputs: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Z-scores with a last column of ones, and matrices [runs, 1, inputs + 1, inputs + 1] that
    turn a layer on the scores into one on the raw inputs, and back."""
    std, mean = torch.std_mean(inputs, 1)
    varies, one = (std > 1e-5) * used, torch.ones_like(mean[:, :1])
    scale = varies / std.clamp(min=1e-5)
    to_raw, back = (torch.cat([it, one], 1).diag_embed() for it in (scale, std * varies))
    to_raw[:, -1, :-1], back[:, -1, :-1] = -mean * scale, mean
    z = torch.nn.functional.pad((inputs - mean[:, None]) * scale[:, None], (0, 1), value=1.0)
    return z, to_raw[:, None], back[:, None]


def _whiten(x: Tensor) -> Tensor:
    ridge = 1e-3 * torch.eye(x.shape[2], device=x.device)
    root = torch.linalg.cholesky(x.mT.double() @ x.double() / x.shape[1] + ridge).float()
    return torch.linalg.solve_triangular(root.mT, x, upper=True, left=False)


def _sparse_regression(
    x: Tensor,
    y: Tensor,
    weights: Tensor,
    start: Tensor,
    ridge: Tensor | None,
    sparsity: Tensor,
    rounds: int,
) -> tuple[Tensor, Tensor]:
    """Iteratively reweighted least squares, with automatic relevance determination (MacKay).

    Gives the coefficients, and a `ridge` for each. `sparsity` [members] rows count as one.
    """
    rows, wide, coefficients = x.shape[2], x[:, :, None].double(), start
    ridge = torch.full_like(start.mT, MIN_RIDGE).double() if ridge is None else ridge
    for _ in range(rounds):
        errors = (y - x @ coefficients).abs()
        errors = errors / ((errors * weights).sum(2, True) / weights.sum(2, True) + 1e-4)
        if weights.shape[3] == 1:
            errors = errors.amax(3, keepdim=True)
        shares = (weights / (1 + (errors / OUTLIER).square())).double()
        shares = shares / shares.sum(2, keepdim=True)
        moments = (shares.mT[..., None] * wide).mT @ wide  # [runs, members, outputs or 1, in, in]
        products, power = (shares * y).mT @ wide[:, :, 0], (shares * y * y).sum(2)[..., None]
        for _ in range(2):
            inverse = torch.linalg.inv_ex(moments + ridge.diag_embed()).inverse
            solution = (inverse @ products[..., None])[..., 0]
            explained = (solution * (products + ridge * solution)).sum(3, keepdim=True)
            variance = (power - explained).clamp(min=1e-10) * sparsity[:, None, None] / rows
            determined = 1 - ridge * inverse.diagonal(dim1=3, dim2=4)
            ridge = (determined * variance / (solution**2 + 1e-12)).clamp(MIN_RIDGE, MAX_RIDGE)
            ridge[..., -1] = MIN_RIDGE
        coefficients = solution.mT.float()
    return coefficients, ridge

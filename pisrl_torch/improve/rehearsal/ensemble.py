"""Models of one step: a sparse straight line, and a small network where that does better.

A rehearsal needs the slopes to be right, and from few episodes a network gets them wrong. So the
line is solved exactly, and the network is used only for outputs that it foretells clearly better
on rows that it has not seen. All tensors begin with [runs].
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu, smooth_l1_loss

from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal import settings
from pisrl_torch.improve.rehearsal.adam import minimise

LEAST_RIDGE, MOST_RIDGE = 1e-6, 1e3
OUTLIER = 3.0  # usual errors at which a row counts half, as at a jump of a set-point


class Model(NamedTuple):
    """An ensemble as it is used. The layers are as there."""

    line: Tensor
    first: Tensor
    second: Tensor
    last: Tensor


@saved_as("ensemble", "line first second last plain bends error")
class Ensemble(NamedTuple):
    """Each layer is [members, inputs + 1, outputs], with the bias last."""

    line: Tensor  # beside the network
    first: Tensor
    second: Tensor
    last: Tensor  # it has no bias
    plain: Tensor  # the line without the network
    bends: Tensor  # [outputs] bool: the network is used
    error: Tensor  # [outputs]: the usual one, on unseen rows

    @classmethod
    def drawn(cls, inputs: int, outputs: int, rng: np.random.Generator) -> "Ensemble":
        """For one run, and as if the inputs were standard scores."""
        members, units = settings.MEMBERS, settings.UNITS
        first, second = (
            torch.from_numpy(rng.standard_normal((members, rows + 1, units), np.float32))
            for rows in (inputs, units)
        )
        line, last = torch.zeros(members, inputs + 1, outputs), torch.zeros(members, units, outputs)
        error = torch.zeros(outputs)
        return cls(line, 0.7 * first, second / units**0.5, last, line, error > 0, error)

    def model(self, may_bend: bool = True) -> Model:
        bends = self.bends[:, None, None] & may_bend
        line = torch.where(bends, self.line, self.plain)
        return Model(line, self.first, self.second, self.last * bends)


class Examples(NamedTuple):
    inputs: Tensor  # [rows, inputs]
    outputs: Tensor  # [rows, outputs]
    weights: Tensor  # [rows, outputs or 1]
    folds: Tensor  # [rows]: the member that leaves each out
    linear: Tensor  # [inputs]: 1 for those that the line may use
    curved: Tensor  # the same for the network
    batches: Tensor  # [updates, batch]: rows for the network


class Predictor:
    """An ensemble with runs and members as one axis, ready for many small calls."""

    def __init__(self, model: Model) -> None:
        *layers, last = (it.flatten(0, 1) for it in model)
        self._line, self._first, self._second = ((it[:, -1:], it[:, :-1]) for it in layers)
        self._last = last if last.any() else None

    def __call__(self, inputs: Tensor, offset: Tensor) -> Tensor:
        """[runs * members, rows, inputs] -> [..., outputs], with `offset` in place of the bias."""
        outputs = torch.baddbmm(offset, inputs, self._line[1])
        if self._last is None:
            return outputs
        hidden = silu(torch.baddbmm(self._first[0], inputs, self._first[1]))
        hidden = silu(torch.baddbmm(self._second[0], hidden, self._second[1]))
        return torch.baddbmm(outputs, hidden, self._last)


def fit(model: Ensemble, examples: Examples, fresh: Tensor) -> Ensemble:
    """`fresh` [runs] says that the model is as it was drawn."""
    inputs, outputs, weights, folds, linear, curved, batches = examples
    members, fresh = model.line.shape[1], fresh[:, None, None, None]
    scores, to_scores, from_scores = _standard_scores(inputs, linear)
    size = (outputs - outputs.median(1, keepdim=True).values).abs().mean(1)[:, None, None] + 1e-6
    x, y = scores[:, None], outputs[:, None] / size
    unseen = (folds[:, None] == torch.arange(members, device=x.device)[:, None])[..., None]
    seen, unseen = weights[:, None] * ~unseen + 1e-12, weights[:, None] * unseen

    plain, ridge = _solve(x, y, seen, from_scores @ model.plain / size, None, rounds=3)

    # The network learns what the line leaves, while a second line keeps straight parts from it.
    line = torch.where(fresh, plain, from_scores @ model.line / size)
    left = ((y - x @ plain).abs() * seen).sum((1, 2), True) / seen.sum((1, 2), True) + 1e-3
    used = torch.cat([curved, curved[:, :1] * 0 + 1], 1)[:, None, :, None]
    drawn = model.first * used / used.sum(2, keepdim=True).sqrt()
    first = torch.where(fresh, drawn, from_scores @ model.first)
    runs, rows = torch.arange(len(x), device=x.device)[:, None], batches.flatten(1)
    x_net, x_line = (it[runs, rows].unflatten(1, (-1, 1, batches.shape[2])).unbind(1) for it in (
        scores * used[:, 0].mT, _whitened(scores)))  # fmt: skip
    goals, counts = (
        it.transpose(1, 2)[runs, rows].unflatten(1, batches.shape[1:]).transpose(2, 3).unbind(1)
        for it in ((y - x @ line) / left, (seen > 1e-9).float())
    )

    def loss(layers: list[Tensor], n: int) -> Tensor:
        foretold = _network(x_net[n], *layers[:3]) + x_line[n] @ layers[3]
        errors = smooth_l1_loss(foretold, goals[n], beta=0.05, reduction="none")
        return (errors * counts[n]).mean((2, 3)).sum()

    updates = batches.shape[1]
    rates = [
        settings.FIT_RATE * min(1, 2.05 - 2 * n / updates, (n + 1) / 10) for n in range(updates)
    ]
    start = [first, model.second, model.last / (size * left), torch.zeros_like(line)]
    first, second, last, _ = minimise(loss, start, rates)
    first, last = first * used, last * left
    rest = y - _network(x, first, second, last)
    line, _ = _solve(x, rest, seen, line, ridge, rounds=2)

    with_net, without = (
        (errors.abs().clamp(max=3) * unseen).sum((1, 2))
        for errors in (rest - x @ line, y - x @ plain)
    )
    line, plain = to_scores @ line * size, to_scores @ plain * size
    bends = with_net < settings.WORTH_A_NETWORK * without - settings.EXACT * unseen.sum((1, 2))
    error = torch.where(bends, with_net, without) / (unseen.sum((1, 2)) + 1e-9) * size[:, 0, 0]
    return Ensemble(line, to_scores @ first, second, last * size, plain, bends, error)


def _network(x: Tensor, first: Tensor, second: Tensor, last: Tensor) -> Tensor:
    return silu(silu(x @ first) @ second[..., :-1, :] + second[..., -1:, :]) @ last


def _standard_scores(inputs: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The scores with a last column of ones, and matrices [runs, 1, inputs + 1, inputs + 1] that
    turn a layer on the scores into one on the inputs, and back."""
    spread, mean = torch.std_mean(inputs, 1)
    varies, one = (spread > 1e-5) * used, torch.ones_like(mean[:, :1])
    scale = varies / spread.clamp(min=1e-5)
    forth, back = (torch.cat([it, one], 1).diag_embed() for it in (scale, spread * varies))
    forth[:, -1, :-1], back[:, -1, :-1] = -mean * scale, mean
    scores = torch.nn.functional.pad((inputs - mean[:, None]) * scale[:, None], (0, 1), value=1.0)
    return scores, forth[:, None], back[:, None]


def _whitened(x: Tensor) -> Tensor:
    ridge = 1e-3 * torch.eye(x.shape[2], device=x.device)
    root = torch.linalg.cholesky(x.mT.double() @ x.double() / x.shape[1] + ridge).float()
    return torch.linalg.solve_triangular(root.mT, x, upper=True, left=False)


def _solve(
    x: Tensor, y: Tensor, weights: Tensor, line: Tensor, ridge: Tensor | None, rounds: int
) -> tuple[Tensor, Tensor]:
    """Least squares from `line` on, in which wild rows lose weight and needless inputs go.

    Each input of each output has its own `ridge`, set by the evidence, as in relevance vectors.
    """
    members, rows, wide = weights.shape[1], x.shape[2], x[:, :, None].double()
    boldest, shyest = map(math.log10, settings.SPARSITY)
    sparsity = torch.logspace(boldest, shyest, members, device=x.device)[:, None, None]
    ridge = torch.full_like(line.mT, LEAST_RIDGE).double() if ridge is None else ridge
    for _ in range(rounds):
        errors = (y - x @ line).abs()
        errors = errors / ((errors * weights).sum(2, True) / weights.sum(2, True) + 1e-4)
        if weights.shape[3] == 1:
            errors = errors.amax(3, keepdim=True)
        shares = (weights / (1 + (errors / OUTLIER).square())).double()
        shares = shares / shares.sum(2, keepdim=True)
        moments = (shares.mT[..., None] * wide).mT @ wide  # [runs, members, outputs or 1, in, in]
        products, power = (shares * y).mT @ wide[:, :, 0], (shares * y * y).sum(2)[..., None]
        for _ in range(2):
            inverse = torch.linalg.inv_ex(moments + ridge.diag_embed()).inverse
            slopes = (inverse @ products[..., None])[..., 0]
            explained = (slopes * (products + ridge * slopes)).sum(3, keepdim=True)
            variance = (power - explained).clamp(min=1e-10) * sparsity / rows
            determined = 1 - ridge * inverse.diagonal(dim1=3, dim2=4)
            ridge = (determined * variance / (slopes**2 + 1e-12)).clamp(LEAST_RIDGE, MOST_RIDGE)
            ridge[..., -1] = LEAST_RIDGE
        line = slopes.mT.float()
    return line, ridge

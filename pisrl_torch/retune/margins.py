"""Stability and margins of blocks on a model, from the sampled loop's frequency response."""

import math
from typing import NamedTuple

import numpy as np

from pisrl_torch.control.blocks import KD, KI, KP, SMOOTHING, Blocks, Tables
from pisrl_torch.control.model import Model, path_between
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as

# In radians a sample. The lowest are below any pole, so that the phase can be followed from 0.
FREQUENCIES = np.append(np.geomspace(1e-11, 1e-4, 28, False), np.geomspace(1e-4, math.pi, 260))


@saved_as("retune_margins", "peak gain delay")
class Margins(NamedTuple):
    """Of one loop, broken at its action while the others stay closed."""

    peak: float  # of the sensitivity; infinite if the loop is unstable
    gain: float  # the factor by which the plant's gain may rise
    delay: float  # the dead time that may be added, in samples


class FrequencyResponse:
    def __init__(self, model: Model, blocks: Blocks) -> None:
        """Of the paths from the actions to what the loops of `blocks` measure."""
        self._shift, size = np.exp(-1j * FREQUENCIES), len(blocks.loops)
        self._difference = -np.expm1(-1j * FREQUENCIES)[:, None]
        self._plant = np.zeros((len(FREQUENCIES), size, size), complex)  # [., reading, action]
        for row, column in np.ndindex(size, size):
            if path := path_between(model, column, blocks.loops[row].measure):
                self._plant[:, row, column] = path.spectrum(self._shift)

    def peaks(self, tables: Tables) -> Array:
        """[loop]: the larger sensitivity peak, at its action or its reading; inf if unstable."""
        return self._sensitivities(tables)[0]

    def margins(self, blocks: Blocks) -> list[Margins]:
        peaks, sensitivities = self._sensitivities(blocks.tables())
        return [
            _margins(peak, 1 / it - 1) if math.isfinite(peak) else Margins(peak, 0.0, 0.0)
            for peak, it in zip(peaks.tolist(), sensitivities.T, strict=True)
        ]

    def _sensitivities(self, tables: Tables) -> tuple[Array, Array]:
        """The peaks [loop], and the sensitivities at the actions [frequencies, loop]."""
        loops, shift, difference = tables.loops, self._shift[:, None], self._difference
        slope = (1 - loops[:, SMOOTHING]) * difference / (1 - loops[:, SMOOTHING] * shift)
        pid = loops[:, KP] + loops[:, KI] * shift / difference + loops[:, KD] * slope
        if len(loops) == 1:
            determinant = 1 + pid[:, 0] * self._plant[:, 0, 0]
            at_actions = at_readings = 1 / determinant[:, None]
        else:
            controller, one = tables.mixing * pid[:, None], np.eye(len(loops))
            determinant, at_actions = _inverse_diagonal(one + controller @ self._plant)
            _, at_readings = _inverse_diagonal(one + self._plant @ controller)
        # Nyquist's criterion: with the integrators' poles taken out, no net turn about the origin.
        curve = determinant * difference[:, 0] ** np.count_nonzero(loops[:, KI])
        stable = abs(np.angle(curve[1:] * curve[:-1].conj()).sum()) < 0.75 * math.pi
        peaks = np.maximum(abs(at_actions), abs(at_readings)).max(axis=0)
        return peaks if stable else np.full(len(loops), math.inf), at_actions


def _inverse_diagonal(matrices: Array) -> tuple[Array, Array]:
    """The determinants [frequencies] and the inverses' diagonals [frequencies, size]."""
    if matrices.shape[1] == 2:  # ten times as fast as LAPACK
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        determinant = a * d - b * c + 1e-300
        return determinant, np.column_stack([d, a]) / determinant[:, None]
    return np.linalg.det(matrices), np.linalg.inv(matrices).diagonal(axis1=1, axis2=2)


def _margins(peak: float, loop: Array) -> Margins:
    """`loop` [frequencies] is the open loop's response."""
    sizes, phases = np.log(abs(loop) + 1e-300), np.unwrap(np.angle(loop))
    gains = np.exp(-_where_zero(np.cos(phases / 2), sizes))
    if loop[-1].real < 0:  # at the highest frequency the response is real
        gains = np.append(gains, -1 / loop[-1].real)
    delays = (_where_zero(sizes, phases) + math.pi) % math.tau / _where_zero(sizes, FREQUENCIES)
    return Margins(peak, *(float(it.min(initial=math.inf)) for it in (gains[gains > 1], delays)))


def _where_zero(curve: Array, values: Array) -> Array:
    """`values` at the places where `curve` changes its sign."""
    at = np.flatnonzero(curve[:-1] * curve[1:] < 0)
    return values[at] + (values[at + 1] - values[at]) * curve[at] / (curve[at] - curve[at + 1])

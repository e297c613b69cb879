"""A wave's linearisation by finite differences of high order, which solves in linear time."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import get_lapack_funcs

from stochklaus._model.uniform import upwinded
from stochklaus._patterns.wave import Wave
from stochklaus._tools.checks import Floats


@cache
def _lagrange(reach: int) -> Floats:
    """Return the coefficients of each node's interpolating polynomial, over (power, node)."""
    nodes = np.arange(-reach, reach + 1.0)
    others = [np.delete(nodes, index) for index in range(nodes.size)]
    return np.transpose(
        [
            polynomial.polyfromroots(rest) / np.prod(node - rest)
            for node, rest in zip(nodes, others, strict=True)
        ]
    )


def _stencils(wave: Wave, spacing: float, reach: int) -> Floats:
    """Return the transport's weights over (neighbour, field).

    The medium's own differences, at its h, are taken of the interpolating polynomial.
    """
    diffusion, advection, _ = wave.medium.transport(wave.a)
    basis, h = _lagrange(reach), wave.medium.h
    powers = (h / spacing) ** (2 * np.arange(reach))
    first, second = powers @ basis[1::2] / spacing, 2 * powers @ basis[2::2] / spacing**2
    frame = wave.speed * basis[1, :, None] / spacing
    return np.outer(second, upwinded(diffusion, advection, h)) + np.outer(first, advection) + frame


class Banded:
    """The linearisation plus `added`, on functions that gain `phase` over a wavelength."""

    def __init__(self, wave: Wave, reach: int, added: Any, phase: float = 0.0) -> None:
        medium, size = wave.medium, wave.medium.size
        self.points = points = fft.next_fast_len(max(5 * wave.modes // 2, 4 * reach + 2), real=True)
        local = medium.system.jacobian(medium.given(wave.a), wave.sampled(points)).local
        stencils = _stencils(wave, 2 * math.pi / wave.kappa / points, reach)
        turn = np.exp(1j * phase) if phase % math.pi else math.cos(phase)
        # Taking points from both ends in turn puts the circle's seam inside the band.
        index = np.arange(points)
        self._place = place = np.minimum(2 * index, 2 * (points - index) - 1)
        self._width = width = 2 * reach * size
        self.dtype = np.result_type(turn, added, float)
        bands = np.zeros((3 * width + 1, points * size), self.dtype, order="F")
        fields = np.arange(size)
        rows = place[:, None] * size + fields
        for offset in range(-reach, reach + 1):
            laps, neighbours = np.divmod(index + offset, points)
            columns = rows[neighbours]
            weights = stencils[offset + reach] + (added if offset == 0 else 0)
            bands[2 * width + rows - columns, columns] = np.outer(
                turn ** laps.astype(float), weights
            )
        for row in fields:
            bands[2 * width + row - fields, rows] += local[row].T
        factor, self._solve = get_lapack_funcs(("gbtrf", "gbtrs"), (bands,))
        self._factors, self._pivots, _ = factor(bands, width, width, overwrite_ab=True)

    def solve(self, right: NDArray[Any]) -> NDArray[Any]:
        """Solve for a right side over (point, field)."""
        ordered = np.empty_like(right, dtype=self.dtype, order="C")
        ordered[self._place] = right
        found = self._solve(self._factors, self._width, self._width, ordered.ravel(), self._pivots)
        return found[0].reshape(right.shape)[self._place]

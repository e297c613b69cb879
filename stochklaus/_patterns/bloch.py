"""Bloch eigenvalues of a wave. `across` is a wave number along its stripes."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigvals, lu_factor, lu_solve
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from stochklaus._model.uniform import Complex
from stochklaus._patterns.banded import Banded
from stochklaus._patterns.onset import onset
from stochklaus._patterns.wave import Wave

# The error of an eigenvalue goes as the square of the modes left out.
SPECTRUM_TAIL = 1e-6
_NEUTRAL = 2e-10
_DENSE_SIZE = 200


def neutral(wave: Wave) -> float:
    """Return the growth rate up to which growth is rounding."""
    return _NEUTRAL * onset(wave.medium).rate


def _two_sided(half: Complex) -> Complex:
    return np.concatenate([half[:0:-1].conj(), half])


def _along_stripes(wave: Wave, across: float) -> Any:
    diffusion, _, advection = wave.medium.transport(wave.a)
    terms = -diffusion * across**2 + 1j * advection * across
    return terms if terms.imag.any() else terms.real


def _matrix(wave: Wave, phase: float, across: float = 0.0, with_means: bool = True) -> Complex:
    """Linearise about `wave`, for perturbations that gain `phase` over a wavelength."""
    orders = np.arange(-wave.modes, wave.modes + 1)
    q = wave.kappa * (orders + phase / (2 * math.pi))
    diagonal = (wave.medium.symbols(wave.a, q, wave.speed) + _along_stripes(wave, across)).ravel()
    couplings = np.concatenate([wave.couplings, wave.couplings[:0:-1].conj()])
    matrix = couplings[orders[:, None] - orders].swapaxes(1, 2).reshape(diagonal.size, -1)
    matrix = matrix + np.diag(diagonal if diagonal.imag.any() else diagonal.real)
    for column, row in wave.jacobian.means if with_means and phase == across == 0 else ():
        effect = np.outer(_two_sided(wave.modes_of(column)), _two_sided(wave.modes_of(row)).conj())
        matrix += effect if np.iscomplexobj(matrix) else effect.real
    return matrix


def eigenvalues(wave: Wave, phase: float, across: float = 0.0) -> Complex:
    """Return the eigenvalues at `phase`, by falling real part."""
    values = eigvals(_matrix(wave, phase, across), overwrite_a=True, check_finite=False)
    return values[np.lexsort((-values.imag, -values.real))]


def _nearest(wave: Wave, phase: float, across: float = 0.0) -> Complex:
    """Return the few eigenvalues nearest a point right of the spectrum, by falling real part.

    The bare soil between long waves puts many eigenvalues near minus the biomass's rate,
    so those that could be critical are the nearest, up to frequencies of twice that rate.
    """
    shift = 2 * onset(wave.medium).rate
    banded = Banded(wave, 6, _along_stripes(wave, across) - shift, phase)
    size = banded.points * wave.medium.size

    def inverse(vector: Complex) -> Complex:
        return (banded.solve(vector.reshape(banded.points, -1) * wave.norms) / wave.norms).ravel()

    operator = LinearOperator((size, size), inverse, dtype=banded.dtype)
    start = np.random.default_rng(0).standard_normal(size)
    try:
        values = eigs(
            operator, 6, v0=start, ncv=50, maxiter=2, tol=1e-11, return_eigenvectors=False
        )
    except ArpackNoConvergence as error:  # those in that crowd are slow to part, and stable
        values = error.eigenvalues
    if not values.size:
        values = eigs(operator, 1, v0=start, ncv=50, tol=1e-3, return_eigenvectors=False)
    values = shift + 1 / values
    return values[np.argsort(-values.real)]


class Spectrum:
    """The critical eigenvalues of one wave."""

    def __init__(self, wave: Wave) -> None:
        self.wave = wave
        self._dense = (2 * wave.modes + 1) * wave.medium.size <= _DENSE_SIZE
        self._at_zero: Complex | None = None

    def _values(self, phase: float, across: float) -> Complex:
        if self._dense or (self.wave.jacobian.means and phase == across == 0):
            return eigenvalues(self.wave, phase, across)
        if self._at_zero is None:
            self._at_zero = _nearest(self.wave, 0.0)
        values = self._at_zero if phase == across == 0 else _nearest(self.wave, phase, across)
        # The differences' error shows in the zero of translation, and is much the same near it.
        error = self._at_zero[np.abs(self._at_zero).argmin()]
        return values - error if abs(error) < 1e6 * neutral(self.wave) else values

    def critical(self, phase: float, across: float = 0.0) -> complex:
        """Return the rightmost eigenvalue, leaving out the zero that translation gives."""
        values = self._values(phase, across)
        if phase == across == 0:
            values = np.delete(values, np.abs(values).argmin())
        return complex(values[0]) if values.size else -onset(self.wave.medium).rate + 0j


def curvatures(wave: Wave) -> tuple[float, float]:
    """Return Re λ''(0) / 2 of the eigenvalue through the origin, along x and along y.

    Above 0 is unstable. This is second-order perturbation theory in the Bloch wave
    number, for a wave of the continuum.
    """
    q = wave.kappa * np.arange(-wave.modes, wave.modes + 1)[:, None]
    diffusion, advection, across = wave.medium.transport(wave.a)
    quadratic = np.tile(-diffusion, q.size)
    shift = (q * _two_sided(wave.series)).ravel()
    shift /= np.linalg.norm(shift)
    matrix = _matrix(wave, 0.0, with_means=False)
    shift = shift if np.iscomplexobj(matrix) else shift.real
    # The last unknown of this bordered system is the next coefficient of λ.
    bordered = lu_factor(np.block([[matrix, -shift[:, None]], [shift.conj(), np.zeros(1)]]))
    found = []
    for linear in (-2 * diffusion * q + 1j * (advection + wave.speed), 0 * q + 1j * across):
        linear = linear.ravel()
        first = lu_solve(bordered, np.append(-linear * shift, 0))
        second = lu_solve(
            bordered, np.append((first[-1] - linear) * first[:-1] - quadratic * shift, 0)
        )
        found.append(float(second[-1].real))
    return found[0], found[1]

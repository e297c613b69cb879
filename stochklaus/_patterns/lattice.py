"""Steady lattices of spots on the plane.

By symmetry one solves on a quarter of a cell, with spots at two opposite corners, as a
cosine series. Implicit steps in time, ever longer, turn into Newton's method.
"""

import math

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from stochklaus._model.grid import Grid, Plane
from stochklaus._patterns.medium import Medium
from stochklaus._patterns.newton import gmres
from stochklaus._patterns.onset import onset
from stochklaus._patterns.sheet import branch, reference_wave
from stochklaus._tools.checks import Floats

_FINEST = 0.2  # spacing, in flanks, beyond which the series gains nothing
_MOST_POINTS = 300**2
_MOST_STEPS = 150


class _Quarter:
    """Half a cell along one axis."""

    def __init__(self, grid: Grid, k: int, flank: float) -> None:
        self.grid, self.k, self.length = grid, k, grid.L / k
        self.count = min(grid.n // (2 * k), max(math.ceil(self.length / (_FINEST * flank)), 16))
        if self.count < 4:
            raise ValueError(f"n={grid.n} is too coarse for {k} cells on L={grid.L:g}: raise n")
        self.places = np.linspace(0, self.length, self.count + 1)
        self.q = np.arange(self.count + 1) * math.pi / self.length
        self.symbol = -((2 * np.sin(self.q * grid.h / 2) / grid.h) ** 2)

    def differences(self) -> sparse.spmatrix:
        beside = np.append(2, np.ones(self.count - 1))
        matrix = sparse.diags([beside[::-1], np.full(self.count + 1, -2.0), beside], [-1, 0, 1])
        return matrix / self.places[1] ** 2

    def weights(self) -> Floats:
        return np.concatenate([[0.5], np.ones(self.count - 1), [0.5]]) / self.count

    def cosines(self) -> Floats:
        """Return what takes the type-1 DCT to the values on the grid."""
        return np.cos(np.outer(self.grid.x, self.q)) * self.weights()


def _guess(medium: Medium, a: float, across: _Quarter, along: _Quarter) -> Floats:
    """Turn a pulse of the line about each spot's centre."""
    apart = min(math.hypot(across.length, along.length), 2 * across.length, 2 * along.length)
    patterns = branch(medium, min(2 * math.pi / apart, reference_wave(medium).kappa))
    wave = (patterns and patterns.at(a)) or reference_wave(medium)
    y, x = np.meshgrid(across.places, along.places, indexing="ij")
    radius = np.minimum(np.hypot(x, y), np.hypot(along.length - x, across.length - y))
    half = wave.sampled(8 * wave.modes)[:, : 4 * wave.modes + 1]
    places = np.linspace(0, min(math.pi / wave.kappa, apart / 2), half.shape[1])
    return np.array([np.interp(radius, places, profile) for profile in half])


def lattice(medium: Medium, a: float, kx: int, ky: int, plane: Plane) -> Floats:
    """Return the fields of 2 kx ky spots on a centred lattice, with one at the origin."""
    diffusion, advection, sideways = medium.transport(a)
    if advection.any() or sideways.any():
        raise ValueError(
            "spots are steady only on flat ground: simulate from those without a slope"
        )
    start, given, system = onset(medium), medium.given(a), medium.system
    across, along = _Quarter(plane.y, ky, start.flank), _Quarter(plane.x, kx, start.flank)
    if across.count * along.count > _MOST_POINTS:
        raise ValueError(f"the cells of ({kx}, {ky}) are too large to solve on: take more spots")
    state = _guess(medium, a, across, along)
    weights = np.outer(across.weights(), along.weights())
    symbols = diffusion[:, None, None] * np.add.outer(across.symbol, along.symbol)
    spread = sparse.kron(
        sparse.diags(diffusion), sparse.kronsum(along.differences(), across.differences())
    )

    def mean(values: Floats) -> float:
        return float((weights * values).sum())

    def transported(fields: Floats) -> Floats:
        return fft.idctn(symbols * fft.dctn(fields, 1, axes=(1, 2)), 1, axes=(1, 2))

    def step(dt: float) -> Floats:
        jacobian = system.jacobian(given, state, mean)
        local = sparse.bmat(
            [[sparse.diags(part.ravel()) for part in row] for row in jacobian.local]
        )
        rough = splu((sparse.identity(state.size) / dt - spread - local).tocsc(), "MMD_AT_PLUS_A")

        def apply(vector: Floats) -> Floats:
            change = vector.reshape(state.shape)
            means = sum(column * mean((row * change).sum(0)) for column, row in jacobian.means)
            return rough.solve((change / dt - transported(change) - means).ravel() - local @ vector)

        residual = (transported(state) + jacobian.rates).ravel()
        return gmres(apply, rough.solve(residual), 1e-5).reshape(state.shape)

    dt, size = 0.2 / start.rate, math.inf
    for _ in range(_MOST_STEPS):
        try:
            change = step(dt)
            size = (np.abs(change).max(axis=(1, 2)) / np.abs(state).max(axis=(1, 2))).max()
        except (RuntimeError, np.linalg.LinAlgError):
            size = math.inf
        if size < 0.4:
            state = state + change
            state = (state + state[:, ::-1, ::-1]) / 2
        if size < 1e-9 and dt * start.rate > 1e4:
            break
        dt = min(dt * np.clip(0.12 / (size or 1e-9), 0.25, 4), 1e12 / start.rate)
    biomass = state[medium.biomass]
    height = biomass[0, 0] - max(
        biomass[0, -1], biomass[biomass.shape[0] // 2, biomass.shape[1] // 2]
    )
    if (
        size >= 1e-9
        or height <= 1e-3 * np.ptp(biomass) + 1e-6 * abs(biomass.max())
        or biomass.max() < 1e-6 * reference_wave(medium).norms[medium.biomass]
    ):
        raise ValueError(
            f"no steady lattice of ({kx}, {ky}) spots was found at {medium.control}={a:g} on this "
            "plane: they die, merge or split, so take other numbers"
        )
    fields = across.cosines() @ fft.dctn(state, 1, axes=(1, 2)) @ along.cosines().T
    # Far from a spot the biomass is lost in the series' error.
    return np.where(
        state.min(axis=(1, 2), keepdims=True) > -1e-6 * state.max(axis=(1, 2), keepdims=True),
        np.maximum(fields, 0),
        fields,
    )

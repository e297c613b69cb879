"""Uniform states of any equations, and the growth of waves on them."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochklaus._model.system import Jacobian, System
from stochklaus._tools.checks import Floats

Complex = NDArray[np.complex128]
_NEWTON_STEPS = 70
_STARTS = 160


def _itself(values: Any) -> Any:
    return values


def jacobian_at(system: System, given: Mapping[str, Any], states: Floats) -> Jacobian:
    """Linearise at uniform states, over (field, ...). Each is its own mean."""
    return system.jacobian(given, states, _itself)


def trial_states(fields: int, count: int) -> Floats:
    """Return positive states of very different sizes, the same each time."""
    return 10 ** np.random.default_rng(0).uniform(-2.5, 3.5, (fields, count))


def keeps_sign(system: System, given: Mapping[str, float]) -> list[bool]:
    """Tell which fields have no loss where they are zero."""
    found = []
    for index in range(len(system.fields)):
        states = trial_states(len(system.fields), 32)
        states[index] = 0
        found.append(bool((system.rates(given, states)[index] >= 0).all()))
    return found


def newton(system: System, given: Mapping[str, Any], states: Floats, positive: Any) -> Floats:
    """Solve from each of `states`; NaN where that fails. What is `positive` stays so."""
    size = len(states)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            jacobian = jacobian_at(system, given, states)
            matrices = np.moveaxis(jacobian.uniform, -1, 0)
            determinants = np.linalg.det(matrices)
            failed = ~np.isfinite(determinants) | (determinants == 0)
            matrices[failed] = np.eye(size)
            change = np.linalg.solve(matrices, -jacobian.rates.T[..., None])[..., 0].T
            change[:, failed] = np.nan
            states = np.where(positive, np.maximum(states + change, states / 8), states + change)
            moving = (np.abs(change) > 1e-11 * np.abs(states) + 1e-25).any(axis=0)
            if not moving.any():
                break
    states[np.abs(states) < 1e-24] = 0
    states[:, moving] = np.nan
    return states


@lru_cache(maxsize=256)
def _most_vegetated(
    system: System, given: tuple[tuple[str, float], ...], biomass: int
) -> Floats | None:
    signed = ~np.array(keeps_sign(system, dict(given)))[:, None]
    starts = trial_states(len(system.fields), _STARTS)
    flipped = np.random.default_rng(1).random(starts.shape) < 0.3
    found = newton(system, dict(given), np.where(signed & flipped, -starts, starts), ~signed)
    found = found[:, np.isfinite(found).all(axis=0)]
    return found[:, found[biomass].argmax()] if found.size else None


def most_vegetated(
    system: System, given: Mapping[str, float], biomass: int, guess: Floats | None
) -> Floats:
    """Return the uniform state with the most biomass, or the one that `guess` leads to."""
    state = _most_vegetated(system, tuple(given.items()), biomass) if guess is None else guess
    if state is not None and (guess is None or system.rates(given, state).any()):
        polished = newton(system, given, state[:, None], False)[:, 0]
        state = polished if np.isfinite(polished).all() else state if guess is None else None
    if state is None:
        raise ValueError(
            "no uniform steady state was found"
            + (" near the guess" if guess is not None else "")
            + ": give a guess=, or make a start with make_state"
        )
    return state.copy()


def symbols(diffusion: Floats, advection: Floats, q: Floats, h: float = 0.0) -> Complex:
    """Return what each field's transport does to exp(iqx), over (..., field). h may be 0."""
    q = np.asarray(q)[..., None]
    if not h:
        return np.asarray(-diffusion * q * q + 1j * advection * q, dtype=complex)
    second = -((2 * np.sin(q * h / 2) / h) ** 2)
    return upwinded(diffusion, advection, h) * second + 1j * advection * np.sin(q * h) / h


def upwinded(diffusion: Floats, advection: Floats, h: float) -> Floats:
    """Give a field without diffusion the amount that makes a central difference upwind."""
    return np.where(diffusion > 0, diffusion, np.abs(advection) * h / 2)


def wave_matrices(jacobian: Jacobian, transport: Complex, q: Floats) -> Complex:
    """Return the matrix of each wave on one uniform state. Only q=0 changes the means."""
    reactions = np.where((np.asarray(q) == 0)[..., None, None], jacobian.uniform, jacobian.local)
    return reactions + transport[..., None] * np.eye(len(jacobian.local))


def leading(matrices: Complex) -> Complex:
    """Return each matrix's eigenvalue with the largest real part."""
    values = np.linalg.eigvals(matrices if matrices.imag.any() else matrices.real)
    return np.take_along_axis(values, values.real.argmax(axis=-1)[..., None], -1)[..., 0] + 0j


def trial_waves(jacobian: Jacobian, diffusion: Floats, advection: Floats, count: int) -> Floats:
    """Return 0, and wave numbers that span every balance of transport with the reactions."""
    rates = np.abs(np.append(np.diag(jacobian.local), np.linalg.eigvals(jacobian.local)))
    rates = rates[rates > 1e-10 * rates.max()]
    speeds = np.abs(advection[advection != 0])
    spreads = diffusion[diffusion > 0]
    scales = np.append(np.sqrt(np.outer(rates, 1 / spreads)), np.outer(rates, 1 / speeds))
    if not scales.size:
        return np.zeros(1)
    return np.append(0, np.geomspace(scales.min() / 30, 3 * scales.max(), count))


def stable_at(system: System, given: Mapping[str, float], state: Floats) -> bool:
    """Tell whether every wave on a uniform state decays."""
    jacobian = jacobian_at(system, given, state)
    diffusion, advection = (
        system.values(system.transport[kind], given) for kind in ("laplace", "d_dx")
    )
    with suppress(np.linalg.LinAlgError):
        q = trial_waves(jacobian, diffusion, advection, 400)
        matrices = wave_matrices(jacobian, symbols(diffusion, advection, q), q)
        return bool((leading(matrices).real < 0).all())
    return False

"""Slow, plain versions of the definitions, to test against."""

import numpy as np
from scipy import sparse
from scipy.signal import find_peaks
from scipy.sparse.linalg import splu

import stochklaus as sk


def state(u, v, L=250.0):
    import xarray as xr

    return xr.Dataset({"u": ("x", u), "v": ("x", v)}, coords={"x": sk.Grid(len(u), L).x})


def differences(n, h):
    ahead = sparse.eye(n, k=1) + sparse.eye(n, k=1 - n)
    return (ahead - ahead.T) / (2 * h), (ahead + ahead.T - 2 * sparse.eye(n)) / h**2


def integrate(model, u, v, h, dt, increments, damping=0.0):
    first, second = differences(u.size, h)
    one = sparse.eye(u.size)
    water = splu(
        (one + dt * ((1 + damping) * one - model.d * second - model.slope * first)).tocsc()
    )
    plant = splu((one + dt * (model.m * one - second)).tocsc())
    for step, noise in enumerate(increments):
        a = model.a(step * dt) if callable(model.a) else model.a
        u, v = (
            water.solve(u + dt * (a - u * v**2 + damping * u)),
            plant.solve(v + dt * u * v**2 + model.sigma * v * noise),
        )
    return u, v


def integrate_implicit(model, u, v, h, dt, increments, variance, centred=False):
    first, second = (matrix.toarray() for matrix in differences(u.size, h))
    one = np.eye(u.size)
    compact = np.linalg.solve(one + h**2 / 12 * second, second)
    for step, noise in enumerate(increments):
        a = model.a(step * dt) if callable(model.a) else model.a
        water = one + dt * (np.diag(1 + v**2) - model.d * second - model.slope * first)
        u = np.linalg.solve(water, u + dt * a)
        if centred:
            change = dt * (compact @ v - model.m * v + u * v**2) + model.sigma * v * noise
            v = v + np.linalg.solve(one - dt * (compact + model.m / 5 * one) / 2, change)
        else:
            kicked = v * np.exp(model.sigma * noise - model.sigma**2 * variance / 2)
            v = np.linalg.solve(one + dt * (model.m * one - second), kicked + dt * u * v**2)
    return u, v


def residual(model, pattern):
    u, v = pattern.u.values, pattern.v.values
    _, second = differences(u.size, 2 * pattern.L / u.size)
    water = model.d * second @ u + model.a - u - u * v**2
    return max(np.abs(water).max(), np.abs(second @ v - model.m * v + u * v**2).max())


def covariance(xi, grid, dt, normalized):
    images = 2 * grid.L * np.arange(-60, 61)[:, None]
    q = np.exp(-np.pi * (grid.h * np.arange(grid.n) + images) ** 2 / (4 * xi**2)).sum(0) / (2 * xi)
    return dt * q / (grid.h * q.sum() if normalized else 1)


def pulse_number(v, h, width=7.8125, prominence=0.3):
    w = max(round(width / h), 1)
    offsets = np.arange(w) - w // 2
    weights = np.exp(-(offsets**2) / (2 * (w / 5) ** 2))
    smoothed = sum(
        g * np.roll(v, -o) for g, o in zip(weights / weights.sum(), offsets, strict=True)
    )
    peaks, _ = find_peaks(np.tile(smoothed, 3), prominence=prominence)
    return int(((peaks >= v.size) & (peaks < 2 * v.size)).sum())


def local_wave_number(v, L, window, periodic=True):
    x = 2 * L / v.size * np.arange(v.size)
    rest = v - np.polyval(np.polyfit(x, v, 0 if periodic else 1), x)
    found = []
    for centre in x:
        distance = np.abs(x - centre)
        if periodic:
            distance = np.minimum(distance, 2 * L - distance)
        found.append(
            1 + np.abs(np.fft.rfft(rest * np.exp(-((distance / window) ** 2)))[1:]).argmax()
        )
    return np.array(found)

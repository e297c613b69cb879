"""The model, the grid and the scheme."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np

from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.rainfall import Rainfall
from stochklaus._version import FORMAT_VERSION, __version__

SAMPLERS = ("auto", "stencil", "fft")
UPTAKES = ("explicit", "stabilized", "implicit", "centred")


def _set_fields(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


@dataclass(frozen=True)
class Klausmeier:
    """The stochastic Klausmeier model for water u and biomass v.

    ::

        du = [d u_xx + slope u_x + a - u - u v²] dt
        dv = [  v_xx           - m v     + u v²] dt + sigma v dW     (Itô)

    W is white in time, with covariance q(x) = exp(-π x² / (4 xi²)) / (2 xi) in space.

    Parameters
    ----------
    a : float or Rainfall
        Rainfall.
    sigma : float
        Strength of the noise in the mortality.
    m : float
        Mortality.
    d : float
        Diffusion of water, relative to that of biomass. 0 is Klausmeier's original model.
    xi : float
        Correlation length of the noise.
    slope : float
        Speed at which water runs off toward -x. Patterns then climb toward +x.
    """

    a: float | Rainfall
    sigma: float = 0.0
    _: KW_ONLY
    m: float = 0.45
    d: float = 500.0
    xi: float = 0.1
    slope: float = 0.0

    def __post_init__(self) -> None:
        _set_fields(
            self,
            a=self.a if isinstance(self.a, Rainfall) else checks.positive("a", self.a),
            sigma=checks.not_negative("sigma", self.sigma),
            m=checks.positive("m", self.m),
            d=checks.not_negative("d", self.d),
            xi=checks.positive("xi", self.xi),
            slope=checks.finite("slope", self.slope),
        )


@dataclass(frozen=True)
class Grid:
    """The periodic grid x_j = -L + j h, with h = 2L / n and j = 0 ... n - 1.

    Parameters
    ----------
    n : int
        Number of points, 16 or more.
    L : float
        Half the length of the domain. A wave number counts wavelengths in 2L.
    """

    n: int = 4096
    L: float = 250.0

    def __post_init__(self) -> None:
        _set_fields(self, n=checks.whole("n", self.n, 16), L=checks.positive("L", self.L))
        checks.fits_in_memory(f"a run on n={self.n} points", 128 * self.n, "lower n")

    @property
    def h(self) -> float:
        """The spacing, 2L / n."""
        return 2 * self.L / self.n

    @property
    def x(self) -> Floats:
        """The n points."""
        return -self.L + self.h * np.arange(self.n, dtype=np.float64)


@dataclass(frozen=True)
class Scheme:
    """The semi-implicit Euler-Maruyama scheme. The defaults are the paper's.

    With D the three-point second difference, and C the central first difference
    or, if d=0, the upwind one::

        (1 + dt (1 - d D - slope C)) u' = u + dt (a - u v²)
        (1 + dt (m - D))             v' = v + dt u v² + sigma v ΔW

    Parameters
    ----------
    dt : float
        The time step.
    sampler : {"auto", "stencil", "fft"}
        How ΔW is drawn: as a moving average, or by circulant embedding. Both
        have the same law. "auto" takes the stencil if it has at most 32 taps.
    normalize_noise : bool
        Divide the sampled covariance by h Σ q(jh), so that a coarse grid does
        not make the noise stronger.
    uptake : {"explicit", "stabilized", "implicit", "centred"}
        "stabilized" adds 4 dt (a/m)² (u' - u) to the left of the water equation.
        That keeps every steady state and allows a larger dt at no cost. If the
        rainfall changes, a is its level over the last few plant lifetimes.

        "implicit" keeps u and v positive and finite for any sigma and dt::

            (1 + dt (1 + v² - d D - slope C)) u' = u + dt a
            (1 + dt (m - D)) v' = v exp(sigma ΔW - sigma² Var(ΔW) / 2) + dt u' v²

        "centred" is for long steps on coarse grids. It has that water equation, and::

            (1 - dt (E + c) / 2) (v' - v) = dt (E v - m v + u' v²) + sigma v ΔW

        Here E = D / (1 + h² D / 12) is of fourth order, and c = m / 5 stands for the
        growth that offsets E on a pattern's slow modes.
    """

    dt: float = 0.02
    _: KW_ONLY
    sampler: str = "auto"
    normalize_noise: bool = True
    uptake: str = "explicit"

    def __post_init__(self) -> None:
        _set_fields(
            self,
            dt=checks.positive("dt", self.dt),
            sampler=checks.one_of("sampler", self.sampler, SAMPLERS),
            normalize_noise=checks.flag("normalize_noise", self.normalize_noise),
            uptake=checks.one_of("uptake", self.uptake, UPTAKES),
        )


DEFAULT_GRID = Grid()
DEFAULT_SCHEME = Scheme()
MODEL_FIELDS = tuple(field.name for field in fields(Klausmeier))


def constant_rainfall(model: Klausmeier, user: str) -> float:
    """Return the model's a, for a function `user` that cannot take a Rainfall."""
    checks.instance("model", model, Klausmeier)
    if isinstance(model.a, Rainfall):
        raise ValueError(f"{user} needs a constant a, got {model.a}")
    return model.a


def initial_model(model: Klausmeier, t_start: float = 0.0) -> Klausmeier:
    """Return the model with the constant rainfall that its starts are made for.

    That is the value at `t_start` or, since one day says little, the mean of a held record.
    """
    rain = model.a
    if not isinstance(rain, Rainfall):
        return model
    if rain.held and rain.t.size > 1:
        return replace(model, a=np.average(rain.values, weights=np.gradient(rain.t)))
    if not rain(t_start):
        raise ValueError(
            f"the rainfall is 0 at t={t_start:g}, so it has no vegetated state to start on"
        )
    return replace(model, a=float(rain(t_start)))


def water_diffusion(model: Klausmeier, h: float) -> float:
    """Return d. If it is 0, return the d that turns the central difference into the upwind one."""
    return model.d or abs(model.slope) * h / 2


def model_from(attrs: Mapping[Any, Any]) -> Klausmeier | None:
    """Return the one model that a result's attributes record, if they do."""
    values = {name: attrs[name] for name in MODEL_FIELDS if name in attrs}
    if "rainfall_t" in attrs:
        t, amounts = np.ravel(attrs["rainfall_t"]), np.ravel(attrs["rainfall_values"])
        values["a"] = Rainfall(t, amounts, held=attrs.get("rainfall_held", 0))
    return Klausmeier(**values) if "kind" in attrs and len(values) == len(MODEL_FIELDS) else None


def describe(*parts: Klausmeier | Grid | Scheme, **more: Any) -> dict[str, Any]:
    """Return parameters as attributes that NetCDF can hold, with the package version."""
    values = {field.name: getattr(part, field.name) for part in parts for field in fields(part)}
    attrs: dict[str, Any] = {}
    for name, value in (values | more).items():
        if isinstance(value, Rainfall):
            attrs |= {"rainfall_t": value.t, "rainfall_values": value.values}
            attrs |= {"rainfall_held": 1} if value.held else {}
        else:
            attrs[name] = int(value) if isinstance(value, bool) else value
    return attrs | {"stochklaus_version": __version__, "format_version": FORMAT_VERSION}


def fast_settings(L: float = DEFAULT_GRID.L, *, faster: bool = False) -> dict[str, Any]:
    """Return a coarse grid and a long step, for a quick answer: the flag ``--fast``.

    docs/accuracy.md gives the error of this setting. Use it as
    ``exit_times(model, k, runs=50, **fast_settings())``.

    Parameters
    ----------
    L : float
        Half the length of the domain. The spacing is the same for every L.
    faster : bool
        Take the coarsest setting that is still accurate: the flag ``--faster``.

    Returns
    -------
    dict
        ``grid`` and ``scheme``.
    """
    share = checks.positive("L", L) / DEFAULT_GRID.L
    if checks.flag("faster", faster):
        n = 16 * math.ceil(512 * share / 16 - 1e-9)  # whole rows of the core are the quickest
        return {"grid": Grid(n, L), "scheme": Scheme(1 / 3, uptake="centred")}
    n = max(round(768 * share), 16)
    return {"grid": Grid(n, L), "scheme": Scheme(0.05, uptake="stabilized")}

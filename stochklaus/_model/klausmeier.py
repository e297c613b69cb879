"""Klausmeier's model: the one that has closed forms, the paper's scales and a fused kernel."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from stochklaus._model.description import Description, Scales, Value, checked_value
from stochklaus._model.grid import DEFAULT_GRID, Grid
from stochklaus._model.maps import Map
from stochklaus._model.rainfall import Rainfall
from stochklaus._model.scheme import Scheme
from stochklaus._model.system import System, system_of
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats

_EQUATIONS = """uptake = u * v**2
du/dt = d * laplace(u) + slope * d_dx(u) + a - u - uptake
dv/dt = laplace(v) - m * v + uptake + sigma * v * noise"""
_DAMPING = 4  # in units of the uniform v²: enough for the tall pulses that noise makes

FIELDS = ("u", "v")
PARAMETERS = ("a", "sigma", "m", "d", "slope")
PAPER_SCALES = Scales(width=7.8125, prominence=0.3, window=50.0, shortest=5.0, time=1.0)
ROUNDING = 1e-9  # negative values this small, relative to the largest, are let through


def _largest(value: Value) -> float:
    return value if isinstance(value, float) else float(value.values.max())


@dataclass(frozen=True)
class Klausmeier(Description):
    """The stochastic Klausmeier model for water u and biomass v.

    ::

        du = [d u_xx + slope u_x + a - u - u v²] dt
        dv = [  v_xx           - m v     + u v²] dt + sigma v dW     (Itô)

    W is white in time, with covariance q(x) = exp(-π x² / (4 xi²)) / (2 xi) in space.

    Parameters
    ----------
    a : float, Rainfall or array_like
        Rainfall. It, sigma and m may be maps, with a value for each grid point.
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

    a: float | Rainfall | Any
    sigma: float | Any = 0.0
    _: KW_ONLY
    m: float | Any = 0.45
    d: float = 500.0
    xi: float = 0.1
    slope: float = 0.0

    long_names: ClassVar[Mapping[str, str]] = {
        "a": "rainfall",
        "sigma": "noise strength",
        "m": "mortality",
        "d": "water diffusion",
        "slope": "downhill water speed",
        "u": "water",
        "v": "biomass",
    }
    scales: ClassVar[Scales | None] = PAPER_SCALES

    def __post_init__(self) -> None:
        for name, check in (
            ("a", checks.positive),
            ("sigma", checks.not_negative),
            ("m", checks.positive),
        ):
            value = checked_value(name, getattr(self, name), check)
            if isinstance(value, Rainfall) and name != "a":
                raise TypeError(f"{name} must be a number or a map; in a Model it may be a series")
            if isinstance(value, Map):
                (checks.positive if name == "m" else checks.not_negative)(name, value.values.min())
            checks.set_fields(self, **{name: value})
        checks.set_fields(
            self,
            d=checks.not_negative("d", self.d),
            xi=checks.positive("xi", self.xi),
            slope=checks.finite("slope", self.slope),
        )

    @property
    def system(self) -> System:
        """The structure of the equations."""
        return system_of(_EQUATIONS, PARAMETERS)

    @property
    def parameters(self) -> Mapping[str, Value]:
        """The value of each parameter."""
        return {name: getattr(self, name) for name in PARAMETERS}

    @property
    def biomass(self) -> str:
        """The field that classifiers and plots look at."""
        return "v"

    @property
    def control(self) -> str:
        """The parameter along which patterns are followed."""
        return "a"

    @property
    def is_the_papers(self) -> bool:
        """Whether m and d are those for which the paper chose its scales."""
        return (self.m, self.d) == (0.45, 500.0)

    def replace(self, **changes: Any) -> Self:
        """Return the model with other values of some parameters, or of xi."""
        for name in changes:
            checks.one_of("a parameter", name, [*PARAMETERS, "xi"])
        return dataclasses.replace(self, **changes)

    def series_prefix(self, name: str) -> str:
        """Return how the attributes that hold the rainfall begin."""
        return "rainfall"

    def structure(self) -> dict[str, str]:
        """Return nothing: a result without equations is of this model."""
        return {}

    def at_start(self, t: float = 0.0) -> Self:
        """Return the model with its `typical` values."""
        if not self.typical(t)["a"]:
            raise ValueError(
                f"the rainfall is 0 at t={t:g}, so it has no vegetated state to start on"
            )
        return super().at_start(t)

    def uniform(self, t: float = 0.0, guess: Floats | None = None) -> Floats:
        """Return v = (a + √(a² - 4m²)) / 2m and u = m / v, or the state near `guess`."""
        if guess is not None:
            return super().uniform(t, guess)
        a, m = (self.typical(t)[name] for name in "am")
        if a < 2 * m:
            raise ValueError(
                f"a must be at least 2m = {2 * m:g} for a uniform vegetated state, got {a}"
            )
        v = (a + math.sqrt(a * a - 4 * m * m)) / (2 * m)
        return np.array([m / v, v])

    def uniform_hint(self) -> tuple[float, ...]:
        """Return a value of a, with its u and v."""
        return 4.25 * self.m, self.m / 4, 4.0

    def keeps_sign(self) -> list[bool]:
        """Tell which fields cannot go below zero."""
        return [True, True]

    def check_start(self, name: str, state: Floats) -> None:
        """Refuse negative water or biomass."""
        for field, values in zip(FIELDS, state, strict=True):
            if values.min() < -ROUNDING * values.max(initial=1):
                raise ValueError(f"{field} of {name} must be 0 or more, got {values.min():g}")

    def _bare_below(self, uniform: float) -> float:
        """Plants grow only where u v > m, and u is at most a, so far below m / a they are dead."""
        m = self.typical()["m"]
        return 1e-3 * m / max(_largest(self.a), m)

    def flank(self) -> float:
        """Return 1 / √m."""
        return 1 / math.sqrt(_largest(self.m))

    def damping(self, levels: Mapping[str, Floats]) -> Floats:
        """Return 4 (a/m)² for the water, and 0 for the plants."""
        a = np.asarray(levels.get("a", _largest(self.a)))
        return (_DAMPING * (a / self.typical()["m"]) ** 2)[..., None] * [1.0, 0.0]

    def is_vegetated(self, state: Floats) -> bool:
        """Tell whether u v could come near m."""
        u, v = state
        return bool(max(u.max(), _largest(self.a)) * v.max() > self.typical()["m"] / 2)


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

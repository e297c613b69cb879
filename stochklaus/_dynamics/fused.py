"""Klausmeier's own kernels on the line."""

from stochklaus._dynamics.engine import Engine
from stochklaus._dynamics.noise import Source, increment_variance, make_noises
from stochklaus._kernel import core
from stochklaus._model.description import Description
from stochklaus._model.grid import Domain, Grid
from stochklaus._model.klausmeier import Klausmeier
from stochklaus._model.maps import Map
from stochklaus._model.scheme import Scheme
from stochklaus._tools.checks import Floats

_BIASED_MORTALITY = 0.03  # dt m: the bias that is left when the uptake is stable
_BIASED_CENTRED_MORTALITY = 0.16
_BIASED_CENTRED_NOISE = 0.05  # the variance of sigma ΔW
_CENTRED_GROWTH = 0.2  # in units of m; fitted to the four cells of docs/accuracy.md


def has_fused_kernel(model: Description, grid: Domain) -> bool:
    """Tell whether `Fused` can run this."""
    has_maps = any(isinstance(value, Map) for value in model.parameters.values())
    return isinstance(model, Klausmeier) and len(grid.shape) == 1 and not has_maps


class Fused(Engine):
    """Runs Klausmeier's model."""

    def __init__(self, model: Description, grid: Grid, scheme: Scheme, source: Source) -> None:
        assert isinstance(model, Klausmeier)
        self.noises = make_noises(model.xi, grid, scheme, source, [0] if model.sigma else [])
        self.forcing, self.decay = (model.system.parser.graph.add("name", leaf="a"),), model.m
        self._dt, self._explicit = scheme.dt, scheme.uptake in ("explicit", "stabilized")
        self.is_too_long = scheme.dt * model.m > _BIASED_MORTALITY
        noise = self.noises.get(0) or core.Noise(grid.n)
        terms = {
            "h": grid.h,
            "dt": scheme.dt,
            "m": model.m,
            "slope": model.slope,
            "sigma": model.sigma,
        }
        terms["d"] = model.d or abs(model.slope) * grid.h / 2  # which makes the difference upwind
        if self._explicit:
            self.stepper = core.ExplicitStepper(noise, **terms)
            return
        variance, centred = increment_variance(model.xi, grid, scheme), scheme.uptake == "centred"
        growth = min(_CENTRED_GROWTH * model.m, 1 / scheme.dt)
        self.stepper = core.ImplicitStepper(
            noise, variance=variance, centred=centred, growth=growth, **terms
        )
        if centred:
            self.is_too_long = (
                scheme.dt * model.m > _BIASED_CENTRED_MORTALITY
                or model.sigma**2 * variance > _BIASED_CENTRED_NOISE
            )

    def stiffness(self, damping: Floats, t: float, fresh: bool) -> float | None:
        """Return dt mean(v²), if the uptake is explicit."""
        if not self._explicit:
            return None
        return float(self._dt * self.stepper.mean_square(1) / (1 + self._dt * damping[0]))

"""A stepper of the core for a model, with what is needed to drive it and to judge its step."""

import math
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from stochklaus._dynamics.compiler import compile_model, couplings, spatial_values
from stochklaus._dynamics.noise import Source, increment_variance, make_noises
from stochklaus._kernel import core
from stochklaus._model.description import Description
from stochklaus._model.grid import Domain, Plane, line_of
from stochklaus._model.scheme import Scheme
from stochklaus._tools.checks import Floats

# A loss that is explicit is unstable near dt times its rate = 2, and biases results from
# about 1 on. That level is followed as a running average, so that noise cannot trip it.
BIASED_STIFFNESS = 1.0
_BIASED_PACE = 0.25  # dt times the rate at which the biomass decays, or anything grows or turns
_BIASED_NOISY_PACE = 0.06  # for the decay, which also weakens the noise
_JUDGED_EVERY = 1000  # steps
_JUDGED_POINTS = 4096


class Engine(ABC):
    """`noises` holds the sources in use, by their place among the model's."""

    stepper: core.Stepper
    noises: dict[int, core.Noise]
    forcing: tuple[int, ...]
    decay: float  # the biomass's constant one
    is_too_long: bool  # whatever the state

    @abstractmethod
    def stiffness(self, damping: Floats, t: float, fresh: bool) -> float | None:
        """Return dt times the fastest explicit rate, or None if it is not measured this time."""

    def advance(self, steps: int) -> None:
        """Take some steps."""
        self.stepper.advance(steps)


class Interpreter(Engine):
    """Runs any model, as a compiled program."""

    def __init__(
        self, model: Description, grid: Domain, scheme: Scheme, source: Source, workers: int
    ) -> None:
        self._model, self._grid, self._scheme = model, grid, scheme
        self._implicit = scheme.uptake == "implicit"
        self._workers = workers
        variance = increment_variance(model.xi, line_of(grid), scheme) if self._implicit else None
        self._compiled = compiled = compile_model(model, grid, scheme.dt, variance)
        places = [list(model.system.noise).index(name) for name in compiled.sources]
        self.noises = make_noises(model.xi, grid, scheme, source, places)
        self.forcing, self.decay = compiled.forcing, compiled.decay[model.biomass_index]
        self.is_too_long = bool(
            scheme.dt * self.decay > (_BIASED_NOISY_PACE if places else _BIASED_PACE)
        )
        self._judged_at = 0
        terms = np.column_stack(
            [couplings(model, grid, "x", scheme.dt), scheme.dt * compiled.decay]
        )
        self.stepper = self._stepper(terms)

    def _stepper(self, terms: Floats) -> core.Stepper:
        grid, noises, dt = self._grid, list(self.noises.values()), self._scheme.dt
        if isinstance(grid, Plane):
            across = couplings(self._model, grid, "y", dt)
            return core.PlaneStepper(self._compiled, grid.y.n, grid.x.n, noises, terms, across, dt)
        kind = core.ImplicitLineStepper if self._implicit else core.ExplicitLineStepper
        return kind(self._compiled, grid.n, noises, terms, dt)

    def advance(self, steps: int) -> None:
        """Take some steps; on a plane, with a thread for each share of its bands."""
        stepper = self.stepper
        if (
            not isinstance(stepper, core.PlaneStepper)
            or min(self._workers, stepper.band_count) == 1
        ):
            return stepper.advance(steps)
        threads = min(self._workers, stepper.band_count)
        own, *shares = pairwise(
            stepper.band_count * index // threads for index in range(threads + 1)
        )
        with ThreadPoolExecutor(threads - 1, thread_name_prefix="stochklaus") as pool:

            def on_all_bands(phase: int) -> None:
                others = [pool.submit(stepper.work, phase, *share) for share in shares]
                stepper.work(phase, *own)
                for future in others:
                    future.result()

            return stepper.advance_with(steps, on_all_bands)

    def stiffness(self, damping: Floats, t: float, fresh: bool) -> float | None:
        """Measure it from the Jacobian at some points, now and then."""
        step, model, dt = self.stepper.step, self._model, self._scheme.dt
        if not fresh and step - self._judged_at < min(max(self._judged_at, 8), _JUDGED_EVERY):
            return None
        self._judged_at = step
        size = math.prod(self._grid.shape)
        points = np.unique((np.arange(min(size, _JUDGED_POINTS)) * 2654435761) % size)
        state = np.empty((len(model.fields), points.size))
        self.stepper.sample(points, state)
        where = np.unravel_index(points, self._grid.shape)
        given = {
            name: np.broadcast_to(value, self._grid.shape)[where]
            if isinstance(value, np.ndarray)
            else value
            for name, value in spatial_values(model, self._grid).items()
        }
        given |= {name: float(series(t)) for name, series in model.series.items()} | {"t": t}
        jacobian = model.system.jacobian(given, state)
        local = np.nan_to_num(jacobian.local, posinf=0, neginf=0)
        whole = local.mean(axis=-1) + sum(
            np.outer(c.mean(-1), r.mean(-1)) for c, r in jacobian.means
        )
        rates = np.linalg.eigvals(np.nan_to_num(whole))
        pace = dt * max(rates.real.max(), np.abs(rates.imag).max()) / _BIASED_PACE
        if self._implicit:
            return float(pace)
        # A field that spreads far in a step feels the mean of its losses, and others the largest.
        lowest = np.diagonal(local).min(axis=0)
        spreads = model.transport("laplace") * dt > self._grid.axes["x"].h ** 2
        losses = -np.where(spreads, np.diag(whole), np.minimum(lowest, np.diag(whole)))
        return float(max(pace, (dt * (losses - self._compiled.decay) / (1 + dt * damping)).max()))

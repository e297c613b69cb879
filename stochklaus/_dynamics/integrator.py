"""The core's stepper, driven in chunks short enough to be interrupted and watched."""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochklaus._dynamics.noise import make_noise
from stochklaus._kernel import core
from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.parameters import Grid, Klausmeier, Scheme
from stochklaus._model.problems import BlowUpError, Doubt
from stochklaus._model.rainfall import Rainfall

GENERATOR_WORDS = 32
_CHUNK_POINTS = 2**24  # grid points times steps: some hundredths of a second
_DAMPING = 4  # in units of the uniform v²: enough for the tall pulses that noise makes

# The explicit uptake is unstable near dt mean(v²) = 2, and biases exit times from
# about 1 on. That level is followed as a running average, so that noise cannot trip it.
_BIASED_STIFFNESS = 1.0
_STIFFNESS_MEMORY = 0.75
_BIASED_MORTALITY = 0.03  # dt m: the bias that is left when the uptake is stable


@lru_cache(maxsize=16)
def _as_ratio(dt: float) -> tuple[float, float]:
    ratio = Fraction(dt).limit_denominator(10**6)
    return (ratio.numerator, ratio.denominator) if float(ratio) == dt else (dt, 1)


def step_times(steps: ArrayLike, dt: float) -> Floats:
    """Return steps * dt, rounded so that 150 steps of 0.02 are exactly 3."""
    numerator, denominator = _as_ratio(dt)
    return np.asarray(steps, dtype=np.float64) * numerator / denominator


def frame_steps(t_end: float, save_every: float | None, dt: float) -> range:
    """Return the steps of all frames but the last, whose step is the range's stop."""
    total = checks.steps_in("t_end", checks.positive("t_end", t_end), dt)
    if save_every is None or checks.positive("save_every", save_every) >= t_end:
        return range(0, total, total)
    return range(0, total, checks.steps_in("save_every", float(save_every), dt))


def frame_times(frames: range, dt: float) -> Floats:
    """Return the times of all frames, the last included."""
    return step_times(np.append(np.arange(0, frames.stop, frames.step), frames.stop), dt)


def _never_stop() -> None:
    pass


class Integrator:
    """One trajectory. `source` is a random stream, or the increments themselves.

    `poll` is called between chunks, and may raise to end the run.
    """

    def __init__(
        self,
        model: Klausmeier,
        grid: Grid,
        scheme: Scheme,
        source: np.random.SeedSequence | Floats,
        poll: Callable[[], None] = _never_stop,
    ) -> None:
        if isinstance(source, np.ndarray):
            self.noise: core.Noise = core.SuppliedNoise(source)
        elif model.sigma:
            self.noise = make_noise(model.xi, grid, scheme, source)
        else:
            self.noise = core.Noise(grid.n)
        if isinstance(model.a, Rainfall):
            times, values = model.a.t, model.a.values
            wettest = float(values.max())
        else:
            times, values, wettest = np.zeros(1), np.array([model.a]), model.a
        damping = _DAMPING * (wettest / model.m) ** 2 if scheme.uptake == "stabilized" else 0.0
        self._stepper = core.Stepper(
            self.noise,
            h=grid.h,
            dt=scheme.dt,
            m=model.m,
            d=model.d,
            slope=model.slope,
            sigma=model.sigma,
            damping=damping,
            rain_times=times,
            rain_values=values,
        )
        self.n = grid.n
        self.dt = scheme.dt
        self.poll = poll
        self.doubts = Doubt.LARGE_STEP if scheme.dt * model.m > _BIASED_MORTALITY else Doubt(0)
        self._effective_dt = scheme.dt / (1 + scheme.dt * damping)
        self._chunk = max(_CHUNK_POINTS // grid.n, 1)
        self._stiffness = self._calm_square = 0.0

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._stepper.step

    def load(self, u: Floats, v: Floats, step: int = 0) -> None:
        """Set the state, and leave the noise where it is."""
        self._stepper.load(u, v, step)
        self._calm_square = self._stepper.mean_square_biomass
        self._stiffness = self._effective_dt * self._calm_square

    def store(self, u: Floats, v: Floats) -> None:
        """Copy the state into u and v."""
        self._stepper.store(u, v)

    def state(self) -> tuple[Floats, Floats]:
        """Return copies of u and v."""
        u, v = np.empty(self.n), np.empty(self.n)
        self._stepper.store(u, v)
        return u, v

    def generators(self) -> NDArray[np.uint64]:
        """Return what `noise.restore` needs to go on from this step."""
        words = np.empty(GENERATOR_WORDS, dtype=np.uint64)
        self.noise.save(self.step, words)
        return words

    def _inspect(self) -> None:
        square = self._stepper.mean_square_biomass
        if self._stepper.blew_up or not square < 1e100:
            smaller = self.dt / 2
            while smaller * self._calm_square > 0.5 and smaller > 1e-9:
                smaller /= 2
            raise BlowUpError(
                f"the run blew up at t={self.step * self.dt:.10g} with dt={self.dt:g}: "
                f"try dt={smaller:g}"
            )
        now = self._effective_dt * square
        self._stiffness = _STIFFNESS_MEMORY * self._stiffness + (1 - _STIFFNESS_MEMORY) * now
        if self._stiffness > _BIASED_STIFFNESS:
            self.doubts |= Doubt.LARGE_STEP
        if now < 2:
            self._calm_square = max(self._calm_square, square)
        if self._stepper.went_negative:
            self.doubts |= Doubt.NEGATIVE_BIOMASS
        self.poll()

    def advance_to(self, step: int) -> None:
        """Go on until `step` steps have been taken."""
        while (left := step - self.step) > 0:
            self._stepper.advance(min(left, self._chunk))
            self._inspect()

    def watch(self, counter: core.PulseCounter, every: int, last: int, pulses: int) -> int:
        """Count every `every` steps until the count is not `pulses`, or up to step `last`."""
        found = pulses
        while found == pulses and (left := (last - self.step) // every) > 0:
            steps = (every - 1) % self._chunk + 1
            self.advance_to(self.step + every - steps)  # if one interval exceeds a chunk
            count = min(left, self._chunk // every) or 1
            found = self._stepper.watch(counter, steps, count, pulses)
            self._inspect()
        return found

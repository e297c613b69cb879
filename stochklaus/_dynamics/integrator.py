"""The core's stepper, driven in chunks short enough to be interrupted and watched."""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochklaus._dynamics.forcing import Forcing
from stochklaus._dynamics.noise import increment_variance, make_noise
from stochklaus._kernel import core
from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.parameters import Grid, Klausmeier, Scheme, water_diffusion
from stochklaus._model.problems import BlowUpError, Doubt
from stochklaus._model.rounding import tidy
from stochklaus._model.seeds import generator_state

GENERATOR_WORDS = 32
_CHUNK_POINTS = 2**24  # grid points times steps: some hundredths of a second

# The explicit uptake is unstable near dt mean(v²) = 2, and biases exit times from
# about 1 on. That level is followed as a running average, so that noise cannot trip it.
_BIASED_STIFFNESS = 1.0
_STIFFNESS_MEMORY = 0.75
_BIASED_MORTALITY = 0.03  # dt m: the bias that is left when the uptake is stable
_BIASED_CENTRED_MORTALITY = 0.16
_BIASED_CENTRED_NOISE = 0.05  # the variance of sigma ΔW
_CENTRED_GROWTH = 0.2  # in units of m; fitted to the four cells of docs/accuracy.md


@lru_cache(maxsize=16)
def _as_ratio(dt: float) -> tuple[float, float]:
    ratio = Fraction(dt).limit_denominator(10**6)
    return (ratio.numerator, ratio.denominator) if float(ratio) == dt else (dt, 1)


def step_times(steps: ArrayLike, dt: float, t_start: float = 0.0) -> Floats:
    """Return t_start + steps * dt, rounded so that 150 steps of 0.02 are exactly 3."""
    numerator, denominator = _as_ratio(dt)
    origin = tidy(t_start * denominator)
    return (origin + np.asarray(steps, dtype=np.float64) * numerator) / denominator


def frame_steps(t_end: float, save_every: float | None, dt: float, t_start: float = 0.0) -> range:
    """Return the steps of all frames but the last, whose step is the range's stop."""
    if not t_start:
        total = checks.steps_in("t_end", checks.positive("t_end", t_end), dt)
    elif (span := checks.finite("t_end", t_end) - t_start) > 0:
        total = checks.steps_in("t_end - t_start", float(f"{span:.10g}"), dt)
    else:
        raise ValueError(f"t_end is a time, and must be after t_start={t_start:g}, got {t_end:g}")
    if save_every is None or (every := checks.positive("save_every", save_every)) >= total * dt:
        return range(0, total, total)
    return range(0, total, checks.steps_in("save_every", every, dt))


def frame_times(frames: range, dt: float, t_start: float = 0.0) -> Floats:
    """Return the times of all frames, the last included."""
    steps = np.append(np.arange(0, frames.stop, frames.step), frames.stop)
    return step_times(steps, dt, t_start)


def _stepper(model: Klausmeier, grid: Grid, scheme: Scheme, noise: core.Noise) -> core.Stepper:
    terms = {"h": grid.h, "dt": scheme.dt, "m": model.m, "slope": model.slope, "sigma": model.sigma}
    d = water_diffusion(model, grid.h)
    if scheme.uptake in ("explicit", "stabilized"):
        return core.ExplicitStepper(noise, d=d, **terms)
    centred = scheme.uptake == "centred"
    return core.ImplicitStepper(
        noise,
        d=d,
        variance=increment_variance(model.xi, grid, scheme),
        centred=centred,
        growth=min(_CENTRED_GROWTH * model.m, 1 / scheme.dt),
        **terms,
    )


def _is_too_long(model: Klausmeier, grid: Grid, scheme: Scheme) -> bool:
    if scheme.uptake != "centred":
        return scheme.dt * model.m > _BIASED_MORTALITY
    noise = model.sigma**2 * increment_variance(model.xi, grid, scheme)
    return scheme.dt * model.m > _BIASED_CENTRED_MORTALITY or noise > _BIASED_CENTRED_NOISE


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
        t_start: float = 0.0,
    ) -> None:
        if isinstance(source, np.ndarray):
            self.noise: core.Noise = core.SuppliedNoise(source)
        elif model.sigma:
            self.noise = make_noise(model.xi, grid, scheme, source)
        else:
            self.noise = core.Noise(grid.n)
        self._forcing = Forcing(model, scheme, t_start)
        self._t_start = t_start
        self._stepper = _stepper(model, grid, scheme, self.noise)
        self.n = grid.n
        self.dt = scheme.dt
        self.poll = poll
        self._explicit = scheme.uptake in ("explicit", "stabilized")
        self.doubts = self._known_doubts = int(Doubt.LARGE_STEP) * _is_too_long(model, grid, scheme)
        self._chunk = max(_CHUNK_POINTS // grid.n, 1)
        self._stiffness = self._calm_square = 0.0

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._stepper.step

    def reseed(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> None:
        """Make ready for another run, which is quicker than making another integrator."""
        self.noise.restore(0, generator_state(stream))
        self.doubts, self.poll = self._known_doubts, poll

    def load(self, u: Floats, v: Floats, step: int = 0) -> None:
        """Set the state, and leave the noise where it is."""
        self._stepper.load(np.array([u, v]), step)
        self._next_spell()
        self._calm_square = self._stepper.mean_square(1)
        self._stiffness = self._effective_dt * self._calm_square

    def _next_spell(self) -> None:
        self._spell = self._forcing.from_step(self.step)
        self._stepper.force(self._spell.rain[:, None], np.array([self._spell.damping, 0.0]))
        self._effective_dt = self._explicit * self.dt / (1 + self.dt * self._spell.damping)

    def store(self, u: Floats, v: Floats) -> None:
        """Copy the state into u and v."""
        u[:], v[:] = self.state()

    def state(self) -> tuple[Floats, Floats]:
        """Return copies of u and v."""
        state = np.empty((2, self.n))
        self._stepper.store(state)
        return state[0], state[1]

    def generators(self) -> NDArray[np.uint64]:
        """Return what `noise.restore` needs to go on from this step."""
        words = np.empty(GENERATOR_WORDS, dtype=np.uint64)
        self.noise.save(self.step, words)
        return words

    def _inspect(self) -> None:
        square = self._stepper.mean_square(1)
        if self._stepper.blew_up or not square < 1e100:
            smaller = self.dt / 2
            while smaller * self._calm_square > 0.5 and smaller > 1e-9:
                smaller /= 2
            raise BlowUpError(
                f"the run blew up at t={self._t_start + self.step * self.dt:.10g} "
                f"with dt={self.dt:g}: try dt={smaller:g} or, for strong noise, "
                "uptake='implicit' (--uptake implicit), which cannot blow up"
            )
        now = self._effective_dt * square
        self._stiffness = _STIFFNESS_MEMORY * self._stiffness + (1 - _STIFFNESS_MEMORY) * now
        if self._stiffness > _BIASED_STIFFNESS:
            self.doubts |= Doubt.LARGE_STEP
        if now < 2:
            self._calm_square = max(self._calm_square, square)
        if negative := self._stepper.went_negative:
            self.doubts |= (negative & 1) * Doubt.NEGATIVE_WATER | negative & Doubt.NEGATIVE_BIOMASS
        if self._spell.lags:
            self.doubts |= Doubt.LAGGING_WATER
        self.poll()

    def advance_to(self, step: int) -> None:
        """Go on until `step` steps have been taken."""
        while (left := step - self.step) > 0:
            if self.step == self._spell.stop:
                self._next_spell()
            self._stepper.advance(min(left, self._chunk, self._spell.stop - self.step))
            self._inspect()

    def watch(self, counter: core.PulseCounter, every: int, last: int, pulses: int) -> int:
        """Count every `every` steps until the count is not `pulses`, or up to step `last`.

        The rainfall must be constant.
        """
        found = pulses
        while found == pulses and (left := (last - self.step) // every) > 0:
            steps = (every - 1) % self._chunk + 1
            self.advance_to(self.step + every - steps)  # if one interval exceeds a chunk
            count = min(left, self._chunk // every) or 1
            found = self._stepper.watch(counter, 1, steps, count, pulses)
            self._inspect()
        return found

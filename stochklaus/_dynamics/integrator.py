"""The core's stepper, driven in chunks short enough to be interrupted and watched."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stochklaus._dynamics.engine import BIASED_STIFFNESS, Engine, Interpreter
from stochklaus._dynamics.forcing import Forcing
from stochklaus._dynamics.fused import Fused, has_fused_kernel
from stochklaus._dynamics.noise import Source, chosen_taps, stream_of
from stochklaus._kernel import core
from stochklaus._model.description import Description
from stochklaus._model.grid import Domain, checked_domain, line_of
from stochklaus._model.resolution import warn_if_too_coarse
from stochklaus._model.scheme import Scheme
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.problems import BlowUpError, Doubt
from stochklaus._tools.seeds import generator_state

GENERATOR_WORDS = 32
_CHUNK_POINTS = 2**24  # grid points times steps: some hundredths of a second
_STIFFNESS_MEMORY = 0.75


def check_scheme(model: Description, grid: Domain, scheme: Scheme, vegetated: bool = True) -> None:
    """Refuse a scheme that cannot run this model on this grid, and warn of a poor one."""
    checked_domain(grid)
    checks.instance("scheme", scheme, Scheme)
    if scheme.uptake == "centred" and not has_fused_kernel(model, grid):
        raise ValueError(
            "uptake='centred' (--faster) is only for Klausmeier on a line, without maps: take "
            "another uptake, and find a coarse setting with convergence (--check)"
        )
    if scheme.uptake == "implicit" and len(grid.shape) > 1:
        raise ValueError(
            "a plane does not offer uptake='implicit': for a longer step, take 'stabilized'"
        )
    for axis in grid.axes.values():
        chosen_taps(model.xi, axis, scheme)
    warn_if_too_coarse(model, grid, vegetated=vegetated)


def noise_count(model: Description) -> int:
    """Return the number of noises that a run's increments and saved generators are for."""
    return max(len(model.system.noise), 1)


def _never_stop() -> None:
    pass


class Integrator:
    """One trajectory. `poll` is called between chunks, and may raise to end the run."""

    def __init__(
        self,
        model: Description,
        grid: Domain,
        scheme: Scheme,
        source: Source,
        poll: Callable[[], None] = _never_stop,
        t_start: float = 0.0,
        workers: int = 1,
    ) -> None:
        self._engine: Engine = (
            Fused(model, line_of(grid), scheme, source)
            if has_fused_kernel(model, grid)
            else Interpreter(model, grid, scheme, source, workers)
        )
        self._stepper = self._engine.stepper
        self._forcing = Forcing(model, scheme, t_start, self._engine.forcing, self._engine.decay)
        self._t_start, self._biomass = t_start, model.biomass_index
        self._keeps_sign, self._uptake = model.keeps_sign(), scheme.uptake
        self.shape = (len(model.fields), *grid.shape)
        self.noises = noise_count(model)
        self.dt = scheme.dt
        self.poll = poll
        self.doubts = self._known_doubts = int(Doubt.LARGE_STEP) * self._engine.is_too_long
        self._chunk = max(2 * _CHUNK_POINTS // math.prod(self.shape), 1)
        self._stiffness = self._calm_stiffness = 0.0
        self._watched = 0

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._stepper.step

    @property
    def _t(self) -> float:
        return self._t_start + self.step * self.dt

    def reseed(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> None:
        """Make ready for another run, which is quicker than making another integrator."""
        for place, noise in self._engine.noises.items():
            noise.restore(0, generator_state(stream_of(stream, place)))
        self.doubts, self.poll = self._known_doubts, poll

    def load(self, state: Floats, step: int = 0, *, judge: bool = True) -> None:
        """Set the state, and leave the noise where it is. Unless `judge`, it is like the last."""
        rows = state.reshape(len(state), -1)
        self._stepper.load(rows, step)
        self._next_spell()
        if judge:
            fresh = self._engine.stiffness(self._spell.damping, self._t, True)
            self._stiffness = self._calm_stiffness = fresh or 0.0
            kept = np.array(self._keeps_sign) & (rows.min(axis=1) >= 0).all()
            self._watched = int(kept @ 2 ** np.arange(kept.size))

    def _next_spell(self) -> None:
        self._spell = self._forcing.from_step(self.step)
        self._stepper.force(self._spell.forcing, self._spell.damping)

    def state(self, out: Floats | None = None) -> Floats:
        """Return a copy of the fields, in `out` if that is given."""
        out = np.empty(self.shape) if out is None else out
        self._stepper.store(out.reshape(len(out), -1))
        return out

    def biomass(self) -> Floats:
        """Return a copy of the biomass."""
        return self.state()[self._biomass]

    def generators(self) -> NDArray[np.uint64]:
        """Return what `restore` needs to go on from this step."""
        words = np.zeros((self.noises, GENERATOR_WORDS), dtype=np.uint64)
        for place, noise in self._engine.noises.items():
            noise.save(self.step, words[place])
        return words

    def restore(self, generators: NDArray[np.uint64]) -> None:
        """Put the noise where it was at this step."""
        for place, noise in self._engine.noises.items():
            noise.restore(self.step, generators[place].copy())

    def _blow_up(self) -> BlowUpError:
        smaller = self.dt / 2
        while smaller / self.dt * self._calm_stiffness > 0.5 and smaller > 1e-9:
            smaller /= 2
        other = " or, for strong noise or stiff losses, uptake='implicit' (--uptake implicit)"
        if len(self.shape) > 2 and self._uptake == "explicit":
            other = ", or uptake='stabilized' (--uptake stabilized)"
        elif self._uptake == "implicit" or len(self.shape) > 2:
            other = ", and see that the equations stay finite"
        return BlowUpError(
            f"the run blew up at t={self._t:.10g} with dt={self.dt:g}: try dt={smaller:g}{other}"
        )

    def _inspect(self) -> None:
        if self._stepper.blew_up or not self._stepper.mean_square(self._biomass) < 1e100:
            raise self._blow_up()
        now = self._engine.stiffness(self._spell.damping, self._t, False)
        if now is not None:
            self._stiffness = _STIFFNESS_MEMORY * self._stiffness + (1 - _STIFFNESS_MEMORY) * now
            if now < 2:
                self._calm_stiffness = max(self._calm_stiffness, now)
        if self._stiffness > BIASED_STIFFNESS:
            self.doubts |= Doubt.LARGE_STEP
        if negative := self._stepper.went_negative & self._watched:
            biomass = 1 << self._biomass
            self.doubts |= bool(negative & biomass) * Doubt.NEGATIVE_BIOMASS
            self.doubts |= bool(negative & ~biomass) * Doubt.NEGATIVE_OTHER
        if self._spell.lags:
            self.doubts |= Doubt.LAGGING_WATER
        self.poll()

    def _room(self) -> int:
        """Return how many steps the next call to the core may take."""
        if self.step == self._spell.stop:
            self._next_spell()
        return min(self._chunk, self._spell.stop - self.step)

    def advance_to(self, step: int) -> None:
        """Go on until `step` steps have been taken."""
        while (left := step - self.step) > 0:
            self._engine.advance(min(left, self._room()))
            self._inspect()

    def watch(self, counter: core.PulseCounter, every: int, last: int, pulses: int) -> int:
        """Count every `every` steps until the count is not `pulses`, or up to step `last`."""
        found = pulses
        while found == pulses and (left := (last - self.step) // every) > 0:
            steps, count = every, min(left, self._room() // every)
            if not count:
                self.advance_to(self.step + every - 1)
                steps = count = min(self._room(), 1)
            found = self._stepper.watch(counter, self._biomass, steps, count, pulses)
            self._inspect()
        return found

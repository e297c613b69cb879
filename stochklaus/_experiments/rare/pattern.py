"""A periodic pattern as a process for the weighted ensemble."""

from collections.abc import Callable

import numpy as np

from stochklaus._dynamics.integrator import Integrator
from stochklaus._experiments.exit_times import Watch
from stochklaus._experiments.rare.weighted import Move
from stochklaus._tools.checks import Floats

DEATH, BIRTH = 0, 1

# Each row is one measure of a pulse. It weighs the logarithms of the pulse's mass, of the
# distances between its first and between its second neighbours, and of its width (its mass
# over the height at its centre), all relative to the pattern's. The weights follow the mean
# path of directly simulated exits.
SCORES = {
    "mixed": (
        (-0.2, -0.8, -0.5, 0.0),  # its neighbours close in,
        (-0.45, -0.45, 0.0, 0.0),  # and then it fades;
        (0.15, 1.0, 0.1, 0.4),  # or it gains room,
        (0.2, 0.5, 0.0, 1.0),  # and then its middle sinks
    ),
    "spacing": (
        (0.0, -0.5, -1.0, 0.0),
        (0.0, -1.0, 0.0, 0.0),
        (0.0, 1.0, 0.0, 0.0),
    ),
}


def pulses_of(watch: Watch) -> Floats:
    """Return the masses, centres and heights of the pattern's pulses."""
    counter, count = watch.counter(), np.empty(1, dtype=np.int64)
    counter.count(watch.biomass[None], count)
    pulses = np.empty((3, watch.k))
    counter.measure(*pulses)
    return pulses


class PatternProcess:
    """Walkers are the fields side by side, and take turns on one integrator.

    An iteration ends only at a check with k pulses, or at an exit: a flicker is
    followed to its end, and its time is counted.
    """

    ways = 2

    def __init__(
        self,
        watch: Watch,
        score: str,
        checks: int,
        stream: np.random.SeedSequence,
        poll: Callable[[], None],
    ) -> None:
        self.integrator = Integrator(watch.model, watch.grid, watch.scheme, stream, poll)
        self.start = watch.state.ravel()
        self.integrator.load(watch.state)
        self._watch = watch
        self._counter = watch.counter()
        self._steps = checks * watch.every
        self._weights = np.array(SCORES[score])
        self._pattern = pulses_of(watch)

    def _scores(self, masses: Floats, centres: Floats, heights: Floats) -> Floats:
        """Return each measure of each walker, at the pulse where it is largest."""
        n, k = self._watch.grid.n, self._watch.k
        mass, _, height = self._pattern.mean(axis=1)
        spans = []
        for reach in (1, 2):
            ahead, behind = np.arange(k) + reach, np.arange(k) - reach
            span = centres[:, ahead % k] - centres[:, behind % k] + n * (ahead // k - behind // k)
            spans.append(span * k / (2 * reach * n))
        features = np.log([masses / mass, *spans, masses / heights * (height / mass)])
        return np.einsum("sf,fwp->wsp", self._weights, features).max(axis=2)

    def advance(self, states: Floats) -> Move:
        """Move each walker on by one iteration."""
        watch, integrator, counter = self._watch, self.integrator, self._counter
        n, k = watch.grid.n, watch.k
        masses, centres, heights = np.repeat(self._pattern[:, None], len(states), axis=1)
        exits, steps = np.full(len(states), -1), np.empty(len(states))
        for index, state in enumerate(states.reshape(len(states), -1, n)):
            began = integrator.step
            integrator.load(state, began, judge=False)
            count = integrator.watch(counter, watch.every, began + self._steps, k)
            left_at = integrator.step
            if count != k and watch.lasts(integrator, counter, count):
                exits[index], steps[index] = DEATH if count < k else BIRTH, left_at - began
            else:
                steps[index] = integrator.step - began
                integrator.state(state)
                counter.measure(masses[index], centres[index], heights[index])
        return Move(self._scores(masses, centres, heights), exits, steps * integrator.dt)

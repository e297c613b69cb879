"""A periodic pattern as a process for the weighted ensemble."""

from collections.abc import Callable

import numpy as np

from stochklaus._dynamics.integrator import Integrator
from stochklaus._experiments.exit_times import Watch
from stochklaus._experiments.rare.weighted import Move
from stochklaus._model.checks import Floats

DEATH, BIRTH = 0, 1

# Each score weighs the logarithms of a pulse's mass, and of the distances between its
# first, second and third neighbours.
SCORES = {
    "mixed": (0.3, 0.4, 0.3, 0.0),
    "mass": (1.0, 0.0, 0.0, 0.0),
    "spacing": (0.0, 1.0, 0.0, 0.0),
}


class PatternProcess:
    """Walkers are u and v side by side, and take turns on one integrator.

    An iteration ends only at a check with k pulses, or at an exit: a flicker is
    followed to its end, and its time is counted.
    """

    def __init__(
        self,
        watch: Watch,
        score: str,
        checks: int,
        stream: np.random.SeedSequence,
        poll: Callable[[], None],
    ) -> None:
        self.integrator = Integrator(watch.model, watch.grid, watch.scheme, stream, poll)
        self.start = np.concatenate([watch.u, watch.v])
        self._watch = watch
        self._counter = watch.counter()
        self._steps = checks * watch.every
        self._score = SCORES[score]
        self._mass = float(watch.v.sum()) / watch.k

    def _scores(self, masses: Floats, centres: Floats) -> Floats:
        """Return how far the most crowded pulse, and the least, are from the pattern's."""
        n, k = self._watch.grid.n, self._watch.k
        room = self._score[0] * np.log(masses / self._mass)
        for reach, weight in enumerate(self._score[1:], 1):
            if weight:
                ahead, behind = np.arange(k) + reach, np.arange(k) - reach
                span = (
                    centres[:, ahead % k] - centres[:, behind % k] + n * (ahead // k - behind // k)
                )
                room += weight * np.log(span * k / (2 * reach * n))
        return np.column_stack([-room.min(axis=1), room.max(axis=1)])

    def advance(self, states: Floats) -> Move:
        """Move each walker on by one iteration."""
        watch, integrator, counter = self._watch, self.integrator, self._counter
        n, k = watch.grid.n, watch.k
        masses = np.full((len(states), k), self._mass)
        centres = np.tile(np.arange(k) * n / k, (len(states), 1))
        exits, steps = np.full(len(states), -1), np.empty(len(states))
        for index, (u, v) in enumerate(states.reshape(-1, 2, n)):
            began = integrator.step
            integrator.load(u, v, began)
            count = integrator.watch(counter, watch.every, began + self._steps, k)
            left_at = integrator.step
            if count != k and watch.lasts(integrator, counter, count):
                exits[index], steps[index] = DEATH if count < k else BIRTH, left_at - began
            else:
                steps[index] = integrator.step - began
                integrator.store(u, v)
                counter.measure(masses[index], centres[index])
        return Move(self._scores(masses, centres), exits, steps * integrator.dt)

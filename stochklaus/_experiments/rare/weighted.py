"""The weighted ensemble (Huber and Kim, 1996), for any Markov process.

Walkers carry weights that sum to 1. They are split where their scores are rare and
merged where they are common, which leaves every expectation as it was. A walker that
exits goes back to the start, so that in the steady state the weight that exits per unit
time is one over the mean exit time (the Hill relation).
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stochklaus._tools.checks import Floats

Indices = NDArray[np.intp]

_BINS = 400
_MOST_COPIES = 20  # with only a few, splitting lags behind the score and the rates get a long tail
_RESCALINGS = 3
_SMALLEST_SHARE = 1e-15
_FLUX_FLOOR = 5.0


class Move(NamedTuple):
    """What became of each walker in one iteration.

    Each column of `scores` rises from 0 toward 1 along some stage of some way out.
    `exits` is the number of the way taken, or -1. `times` is the time that passed.
    """

    scores: Floats
    exits: Indices
    times: Floats


class Process(Protocol):
    """What the weighted ensemble needs of a model. A state is one row of numbers."""

    ways: int  # of exiting

    @property
    def start(self) -> Floats:
        """The state whose mean exit time is wanted."""

    def advance(self, states: Floats) -> Move:
        """Move each row on, in place and independently."""


class Effort(NamedTuple):
    """The number of walkers, and the iterations of each phase."""

    walkers: int
    burn_in: int  # with few walkers and no splitting, for the slow modes
    warm_up: int  # with splitting, until the rare scores are populated
    measured: int


class _Rarity:
    """A running estimate of how much weight lies at or above each score."""

    def __init__(self, columns: int) -> None:
        self._histograms = np.zeros((columns, _BINS))
        self._flux = 0.0
        self._count = 0

    def importance(self, scores: Floats, weights: Floats, flux: float) -> Floats:
        """Take in one iteration, and return one over that weight for each walker and score."""
        self._count += 1
        rate = 2 / (self._count + 1)  # the early iterations fade
        bins = np.clip(scores * _BINS, 0, _BINS - 1).astype(np.intp).T
        latest = np.array([np.bincount(column, weights, _BINS) for column in bins])
        self._histograms += rate * (latest - self._histograms)
        self._flux += rate * (flux - self._flux)
        tails = np.cumsum(self._histograms[:, ::-1], axis=1)[:, ::-1]
        # Scores much rarer than an exit cannot add to the flux.
        floor = max(_FLUX_FLOOR * self._flux, _SMALLEST_SHARE)
        return 1 / (np.take_along_axis(tails, bins, axis=1).T + floor)


def _resample(
    weights: Floats, importance: Floats, walkers: int, rng: np.random.Generator
) -> tuple[Indices, Floats]:
    """Return the parent and the weight of each new walker.

    A walker is left alone unless it is off its due weight by a factor of two, since
    each merger costs diversity.
    """
    due = weights * importance.sum(axis=1)
    due *= walkers / due.sum()
    for _ in range(_RESCALINGS):  # a pioneer that cannot use its due must not starve the rest
        due *= min(walkers / np.minimum(due, _MOST_COPIES).sum(), 10)
    copies = np.where(due > 2, np.minimum(due, _MOST_COPIES), 1).astype(np.intp)
    light = np.flatnonzero(due < 0.5)
    light = light[np.lexsort((importance[light].max(axis=1), importance[light].argmax(axis=1)))]
    first, second = light[: light.size // 2 * 2].reshape(-1, 2).T
    together = weights[first] + weights[second]
    first_wins = rng.random(first.size) * together < weights[first]
    weights = weights.copy()
    weights[np.where(first_wins, first, second)] = together
    copies[np.where(first_wins, second, first)] = 0
    parents = np.repeat(np.arange(weights.size), copies)
    return parents, weights[parents] / copies[parents]


def exit_rates(process: Process, effort: Effort, rng: np.random.Generator) -> Floats:
    """Run one ensemble; return the rate of each way out, in each half of the measurement."""
    few = max(effort.walkers // 8, 1)
    states, weights = np.tile(process.start, (few, 1)), np.full(few, 1 / few)
    rarity = None
    exited, elapsed = [], []
    for iteration in range(-effort.burn_in, effort.warm_up + effort.measured):
        move = process.advance(states)
        gone = move.exits >= 0
        states[gone] = process.start
        flux = np.bincount(move.exits[gone], weights[gone], process.ways)
        if iteration >= effort.warm_up:
            exited.append(flux)
            elapsed.append((weights * move.times).sum())
        if iteration >= 0:
            rarity = rarity or _Rarity(move.scores.shape[1])
            scores = np.where(gone[:, None], 0, move.scores)
            importance = rarity.importance(scores, weights, flux.sum())
            parents, weights = _resample(weights, importance, effort.walkers, rng)
            states = states[parents]
    halves = np.array_split(np.array(exited), 2), np.array_split(np.array(elapsed), 2)
    return np.array([part.sum(axis=0) / time.sum() for part, time in zip(*halves, strict=True)])

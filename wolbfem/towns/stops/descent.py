"""Improving a rounded plan by moving containers.

The gradient ranks the moves. It cannot tell which will pay, since one container may change its ground a great deal, so
they are tried in groups, side by side, and the groups that help are kept.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from wolbfem.support.arrays import Indices
from wolbfem.support.log import progress
from wolbfem.towns.stops.moves import Moves
from wolbfem.towns.stops.objective import CountObjective

_WORK = 2e8  # the number of rounds is this over `CountObjective.work`, which takes a few seconds
_LEAST_ROUNDS, _MOST_ROUNDS = 6, 150  # the first few gain the most, but large containers need many
_FIRST_MOVES, _MOST_MOVES = 0.05, 1000  # in a round: as a share of the stops, and so that choosing them stays cheap
_PATIENCE, _LEAST_GAIN = 12, 2e-3  # the search ends when so many rounds gain less than this share of J
_REST = 2  # rounds for which a move that failed is not tried again


def improved(counts: Indices, objective: CountObjective, moves: Moves, must_stop: Callable[[], bool]) -> Indices:
    """Move containers while that lowers J and the teams' effort. The total stays. Collective."""
    rounds = int(np.clip(_WORK // objective.work, _LEAST_ROUNDS, _MOST_ROUNDS))
    largest_group = _MOST_MOVES // objective.trials
    group_size = int(np.clip(_FIRST_MOVES * np.count_nonzero(counts) / objective.trials, 1, largest_group))
    rests_until = np.zeros((2, *counts.shape), dtype=np.int16)  # for sources, and for targets
    value, slope = objective.gradient(counts)
    worth, history = moves.worth(counts, slope), []

    for number in range(rounds):
        history.append(value + worth * moves.effort(counts))
        if must_stop() or (number >= _PATIENCE and history[-1 - _PATIENCE] - history[-1] < _LEAST_GAIN * abs(value)):
            break
        progress(number, rounds, f"J = {value:.6g}")
        adding, taking = moves.gains(counts, slope)
        taking[rests_until[0] > number] = adding[rests_until[1] > number] = -np.inf
        chosen = list(itertools.islice(moves.best(counts, adding, taking), group_size * objective.trials))
        if not chosen:
            break
        groups = [list(group) for group in itertools.batched(chosen, math.ceil(len(chosen) / objective.trials))]
        trials = [moves.applied(counts, group) for group in groups]
        merits = objective.values(trials) + worth * np.array([moves.effort(trial) for trial in trials])
        helps = merits < history[-1]

        for source, target in itertools.chain(*itertools.compress(groups, ~helps)):
            rests_until[0][source] = rests_until[1][target] = number + 1 + _REST
        if helps.any():
            counts = moves.applied(counts, list(itertools.chain(*itertools.compress(groups, helps))))
            value, slope = objective.gradient(counts)
            if helps.sum() > 1 and value + worth * moves.effort(counts) > merits.min():  # together they overshoot
                counts, helps = trials[merits.argmin()], merits == merits.min()
                value, slope = objective.gradient(counts)
        if helps.all():
            group_size = min(2 * group_size, largest_group)
        elif helps.mean() < 1 / 2:
            group_size = math.ceil(group_size / 2)
    return counts

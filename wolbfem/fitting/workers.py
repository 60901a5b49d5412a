"""Independent pieces of work, dealt out to ranks that each hold the whole mesh."""

from collections.abc import Callable, Sequence

import numpy as np

from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm
from wolbfem.support.teams import Teams

SIDE_BY_SIDE = 8  # draws in one batch: a cache line of doubles


def dealt[T, R](workers: Comm, work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """Every rank gets all the outcomes, in order. The pieces do not depend on the ranks, so neither do they."""
    return Teams(workers, workers.size).map(work, pieces)


def in_batches(draws: Array, size: int = SIDE_BY_SIDE) -> list[Array]:
    return np.split(draws, range(size, len(draws), size))

"""The states of a forward sweep, handed back in reverse: from memory if they fit, else from checkpoints."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from wolbfem.support.arrays import CACHE_LINE, Array, aligned
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import Comm, largest

Advance = Callable[[int, Array, Array], None]  # stage number, the state before it, where to put the state after it
LEAST_SLOTS = 3  # two to step between, and one checkpoint


class Tape:
    """One piece of memory, which all sweeps on a mesh use in turn, so that the limit holds for all together."""

    def __init__(self, comm: Comm, memory_limit: float) -> None:
        self._comm, self.memory_limit = comm, memory_limit
        self._memory = np.empty(0, np.uint8)

    def sweep(self, initial: Array, stages: int, advance: Advance) -> Iterator[Array]:
        """Run forward. Then give the final state, and the state before each stage from the last to the first.

        Each is valid until the next is asked for.
        """
        slots = self._slots(initial, stages)
        if len(slots) <= stages:
            states = _recomputing(slots, initial, stages, advance)
            return itertools.chain([next(states)], states)
        slots[0][:] = initial
        for stage in range(stages):
            advance(stage, slots[stage], slots[stage + 1])
        return reversed(slots)

    def holds(self, state: Array, stages: int) -> bool:
        """Tell whether a sweep keeps every state, and recomputes none. Collective."""
        return self.memory_limit / largest(self._comm, _stride(state)) >= stages + 1

    def _slots(self, state: Array, stages: int) -> list[Array]:
        """Give room for states. Every rank gets as many, since advancing is collective."""
        stride = _stride(state)
        size = largest(self._comm, stride)
        count = int(min(self.memory_limit / size, stages + 1))
        if count < min(LEAST_SLOTS, stages + 1):
            raise InputError(f"solver.memory_limit: this mesh needs at least {LEAST_SLOTS * size:,.0f} bytes")
        if self._memory.nbytes < count * stride:
            self._memory = np.empty(0, np.uint8)  # freed first, so that the two never add up
            self._memory = aligned(count * stride, np.uint8)
        slots = self._memory[: count * stride].reshape(count, stride)[:, : state.nbytes]
        return list(slots.view(state.dtype).reshape(count, *state.shape))


def _stride(state: Array) -> int:
    """Give a state's bytes, and enough more for the next to begin on a cache line."""
    return CACHE_LINE * math.ceil(state.nbytes / CACHE_LINE)


def _recomputing(slots: list[Array], initial: Array, stages: int, advance: Advance) -> Iterator[Array]:
    from checkpoint_schedules import Copy, EndReverse, Forward, Move, MultistageCheckpointSchedule, Reverse

    state, before, *free = slots
    saved: dict[int, Array] = {}
    state[:] = initial
    finished = False
    for action in MultistageCheckpointSchedule(stages, len(free), 0):
        if isinstance(action, Forward):
            if action.write_ics:
                saved[action.n0] = free.pop()
                saved[action.n0][:] = state
            for stage in range(action.n0, action.n1):
                state, before = before, state
                is_reversed_next = finished and action.write_adj_deps and stage == action.n1 - 1
                if not is_reversed_next:  # then only the state before it is needed
                    advance(stage, before, state)
            if action.n1 == stages and not finished:
                finished = True
                yield state
        elif isinstance(action, Reverse):
            yield before
        elif isinstance(action, Copy | Move):
            state[:] = saved[action.n]
            if isinstance(action, Move):
                free.append(saved.pop(action.n))
        elif isinstance(action, EndReverse):
            return

"""Which runs the split scheme solves side by side, and the diffusion operators that its evolutions share."""

import itertools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.evolution import RELATIVE_CAPACITY, Task
from wolbfem.core.pde.split.chebyshev import lane_count
from wolbfem.core.pde.split.diffusion import Diffusion
from wolbfem.core.pde.split.evolution import SplitEvolution
from wolbfem.core.pde.tape import Tape
from wolbfem.support.arrays import CACHE_LINE, Array
from wolbfem.support.parallel import Comm, largest

_LEAST_SIDE_BY_SIDE = 4  # runs: a line of doubles costs about as much as this many, one at a time
_LEAST_CHECKPOINTS = 16  # states of a line that must fit in memory; with fewer, recomputing undoes the gain
_KEPT_OPERATORS = 8  # so that a fit, which makes a new one for each trial, does not fill the memory


class SplitScheme:
    relative_cost = 1.0

    def __init__(self, comm: Comm, step: float, method: str, options: Mapping[str, Any], memory_limit: float) -> None:
        """`step` is the usual time step. `method` and `options` are for diffusion."""
        self._comm, self._step, self._method, self._options = comm, step, method, options
        self._tape = Tape(comm, memory_limit)
        self._operators: OrderedDict[tuple[int, int], tuple[Diffusion, Any]] = OrderedDict()

    def groups(self, runs: Sequence[Run], task: Task, single_precision: bool) -> list[list[int]]:
        alike: dict[tuple[int, int], list[int]] = {}
        for number, run in enumerate(runs):
            alike.setdefault((id(run.laplacian), id(run.season)), []).append(number)
        groups: list[list[int]] = []
        for numbers in alike.values():
            width = 1
            if self._allows_lanes([runs[number] for number in numbers], task):
                width = lane_count(np.float32 if single_precision else float)
            for group in itertools.batched(numbers, width):
                if len(group) >= _LEAST_SIDE_BY_SIDE:
                    groups.append(list(group))
                else:
                    groups += [[number] for number in group]
        return groups

    def evolution(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> SplitEvolution:
        laplacian, capacities = runs[0].laplacian, [run.relative_capacity for run in runs]
        dtype = np.float32 if single_precision else np.float64
        if all(capacity is capacities[0] for capacity in capacities):
            diffusion = self._diffusion(laplacian, capacities[0])
            basis = diffusion.product_basis(dtype) if len(runs) > 1 else None
            if RELATIVE_CAPACITY in task.by:  # only a polynomial in the matrix is differentiated by it
                diffusion = Diffusion(diffusion.laplacian, self._step, "chebyshev", {})
        else:
            diffusion = self._diffusion(laplacian, None)
            capacities += capacities[:1] * (lane_count(dtype) - len(runs))
            columns = [np.ones_like(equation.mass) if capacity is None else capacity for capacity in capacities]
            basis = diffusion.per_capacity_basis(dtype, np.column_stack(columns))
        return SplitEvolution(equation, runs, task, self._tape, diffusion, basis)

    def diffusion_method(self, run: Run, step: float) -> str:
        return self._diffusion(run.laplacian, run.relative_capacity).method(step * run.diffusion_factor)

    def _allows_lanes(self, runs: Sequence[Run], task: Task) -> bool:
        if len(runs) < _LEAST_SIDE_BY_SIDE or RELATIVE_CAPACITY in task.by:
            return False
        line_bytes = CACHE_LINE * largest(self._comm, len(runs[0].laplacian.mass))
        longest = max(step.nominal for step in task.schedule.steps) * max(run.diffusion_factor for run in runs)
        is_polynomial = self._diffusion(runs[0].laplacian, None).method(longest) == "chebyshev"
        return is_polynomial and _LEAST_CHECKPOINTS * line_bytes <= self._tape.memory_limit

    def _diffusion(self, laplacian: Laplacian, capacity: Array | None) -> Diffusion:
        key = (id(laplacian), id(capacity))
        if key not in self._operators:
            operator = laplacian if capacity is None else laplacian.per(capacity)
            diffusion = Diffusion(operator, self._step, self._method, self._options)
            self._operators[key] = diffusion, (laplacian, capacity)  # kept alive, so that their ids stay theirs
            if len(self._operators) > _KEPT_OPERATORS:
                self._operators.popitem(last=False)
        self._operators.move_to_end(key)
        return self._operators[key][0]

"""Which runs the split scheme solves side by side, and the linear operators that its steppers share."""

import functools
import itertools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.assembly.bound_forms import BoundForms
from wolbfem.core.pde.assembly.form_cache import FormCache
from wolbfem.core.pde.assembly.integrals import IntegralInLanes
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.split.chebyshev import lane_count
from wolbfem.core.pde.split.diffusion import Diffusion
from wolbfem.core.pde.split.form_operator import FormOperator, FormOperators
from wolbfem.core.pde.split.stepper import SplitStepper, StateOperator
from wolbfem.core.pde.stepper import OPERATOR_WEIGHT, Task
from wolbfem.core.pde.symbols import MOVING_SYMBOLS
from wolbfem.core.pde.system import System
from wolbfem.core.pde.tape import Tape
from wolbfem.support.arrays import CACHE_LINE, Array
from wolbfem.support.parallel import Comm, largest

_LEAST_SIDE_BY_SIDE = 4  # runs: a line of doubles costs about as much as this many, one at a time
_LEAST_CHECKPOINTS = 16  # states of a line that must fit in memory; with fewer, recomputing undoes the gain
_KEPT_OPERATORS = 8  # so that a fit, which makes a new one for each trial, does not fill the memory


class SplitScheme:
    """Strang splitting of the pointwise terms from the linear operator, for a system with no `obstacle_to_splitting`.

    `step` is the usual time step. `method` and `options` are for the operator. `forms` are needed only for a system
    that has terms to assemble. Every method is collective.
    """

    relative_cost = 1.0

    def __init__(
        self,
        comm: Comm,
        step: float,
        method: str,
        options: Mapping[str, Any],
        memory_limit: float,
        forms: FormCache | None = None,
    ) -> None:
        self._comm, self._step, self._method, self._options, self._forms = comm, step, method, options, forms
        self.tape = Tape(comm, memory_limit)
        self._kept: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()
        self._assemblers: dict[BoundForms, FormOperators] = {}

    def groups(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> list[list[int]]:
        alike: dict[Hashable, list[int]] = {}
        for number, run in enumerate(runs):
            alike.setdefault((_operator_key(equation.system, run), id(run.modulation)), []).append(number)
        groups: list[list[int]] = []
        for numbers in alike.values():
            width = 1
            if self._allows_lanes(equation.system, [runs[number] for number in numbers], task):
                width = lane_count(np.float32 if single_precision else float)
            for group in itertools.batched(numbers, width):
                if len(group) >= _LEAST_SIDE_BY_SIDE:
                    groups.append(list(group))
                else:
                    groups += [[number] for number in group]
        return groups

    def stepper(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> SplitStepper:
        system, dtype = equation.system, np.float32 if single_precision else np.float64
        if system.has_form_operator:
            assert not task.by  # an assembled operator is not differentiated by the parameters
            operators = [
                StateOperator(state, each, [1.0] * len(runs), each.product_basis(dtype) if len(runs) > 1 else None)
                for state, each in self._form_diffusions(system, runs[0]).items()
            ]
        else:
            operators = self._plain_operators(system, runs, task, dtype)
        return SplitStepper(
            equation, runs, task, operators, dtype, functools.partial(self._assembled, system, runs, task)
        )

    def diffusion_method(self, equation: Equation, run: Run, step: float) -> str:
        if equation.system.has_form_operator:
            methods = [each.method(step) for each in self._form_diffusions(equation.system, run).values()]
            return max(methods, default="chebyshev")
        return self._diffusion(run.laplacian, run.operator_weight).method(step * run.diffusion_factor)

    def _plain_operators(self, system: System, runs: Sequence[Run], task: Task, dtype: type) -> list[StateOperator]:
        """Give the states' operators where each is a multiple of the one that the runs bring."""
        laplacian, weights = runs[0].laplacian, [run.operator_weight for run in runs]
        if all(weight is weights[0] for weight in weights):
            diffusion = self._diffusion(laplacian, weights[0])
            basis = diffusion.product_basis(dtype) if len(runs) > 1 else None
            if OPERATOR_WEIGHT in task.by:  # only a polynomial in the matrix is differentiated by it
                diffusion = Diffusion(diffusion.laplacian, self._step, "chebyshev", {})
        else:
            diffusion = self._diffusion(laplacian, None)
            weights += weights[:1] * (lane_count(dtype) - len(runs))
            columns = [np.ones_like(laplacian.mass) if weight is None else weight for weight in weights]
            basis = diffusion.weighted_basis(dtype, np.column_stack(columns))
        return [
            StateOperator(state, diffusion, [mobility * run.diffusion_factor for run in runs], basis)
            for state, mobility in enumerate(system.mobility)
            if mobility > 0
        ]

    def _allows_lanes(self, system: System, runs: Sequence[Run], task: Task) -> bool:
        if len(runs) < _LEAST_SIDE_BY_SIDE or OPERATOR_WEIGHT in task.by:
            return False
        line_bytes = CACHE_LINE * largest(self._comm, len(runs[0].laplacian.mass))
        longest = max(step.nominal for step in task.schedule.steps)
        if system.has_form_operator:
            diffusions = list(self._form_diffusions(system, runs[0]).values())
        else:
            diffusions = [self._diffusion(runs[0].laplacian, None)]
            longest *= max(run.diffusion_factor for run in runs)
        is_polynomial = all(diffusion.method(longest) == "chebyshev" for diffusion in diffusions)
        return is_polynomial and _LEAST_CHECKPOINTS * line_bytes <= self.tape.memory_limit

    def _diffusion(self, laplacian: Laplacian, weight: Array | None) -> Diffusion:
        def make() -> Diffusion:
            operator = laplacian if weight is None else laplacian.weighted(weight)
            return Diffusion(operator, self._step, self._method, self._options)

        return self._keep((id(laplacian), id(weight)), (laplacian, weight), make)

    def _form_diffusions(self, system: System, run: Run) -> dict[int, Diffusion]:
        def make() -> dict[int, Diffusion]:
            assert self._forms
            if (forms := self._forms.forms(system, [run])) not in self._assemblers:
                self._assemblers[forms] = FormOperators(forms)
            operators: list[FormOperator | None] = self._assemblers[forms].of(run)
            return {
                state: Diffusion(operator.forward, self._step, self._method, self._options, operator)
                for state, operator in enumerate(operators)
                if operator
            }

        return self._keep((system, _operator_key(system, run)), run, make)

    def _keep[T](self, key: Hashable, owners: Any, make: Callable[[], T]) -> T:
        """Give what was made for this key, or make it. Its `owners` are kept alive, so that their ids stay theirs."""
        if key not in self._kept:
            self._kept[key] = make(), owners
            if len(self._kept) > _KEPT_OPERATORS:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key][0]

    def _assembled(self, system: System, runs: Sequence[Run], task: Task, name: str) -> IntegralInLanes | None:
        if not system.integrals[name].general:
            return None
        assert self._forms
        forms = self._forms.forms(system, runs, (*task.by, *(MOVING_SYMBOLS if task.schedule.is_movable else ())))
        integral, interpolate = self._forms.integral(forms, name)[0], forms.space.from_nodes
        assert integral
        to_space, from_space = (_by_state(each) for each in (interpolate, interpolate.transposed))
        return IntegralInLanes(integral, runs, to_space, from_space)


def _operator_key(system: System, run: Run) -> Hashable:
    """Give a key that is the same for runs whose operators are multiples of one another."""
    if not system.has_form_operator:
        return id(run.laplacian)
    values = (run.values[name] for name in system.operator_parameters)
    numbers = (id(value) if np.ndim(value) else float(value) for value in values)
    return (id(run.laplacian), id(run.operator_weight), run.diffusion_factor, *numbers)


def _by_state(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda y: np.array([function(field) for field in y])

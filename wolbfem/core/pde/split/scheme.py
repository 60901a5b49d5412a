"""Which runs the split scheme solves side by side, and the linear operators that its steppers share."""

import functools
import itertools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.assembly.bound_forms import BoundForms
from wolbfem.core.pde.assembly.form_cache import FormCache
from wolbfem.core.pde.assembly.integrals import IntegralInLanes
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.lanczos import noise
from wolbfem.core.pde.split.chebyshev import lane_count
from wolbfem.core.pde.split.conductance import Conductances
from wolbfem.core.pde.split.diffusion import Diffusion
from wolbfem.core.pde.split.form_operator import Assembler, LinearTerms, form_operators, robin_values
from wolbfem.core.pde.split.stepper import SplitStepper, StateOperator
from wolbfem.core.pde.stepper import CONDUCTANCE, DIFFUSION_FACTOR, OPERATOR_WEIGHT, Task
from wolbfem.core.pde.symbols import MOVING_SYMBOLS
from wolbfem.core.pde.system import System
from wolbfem.core.pde.tape import Tape
from wolbfem.core.pde.terms import states_tested
from wolbfem.support.arrays import CACHE_LINE, TINY, Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import Comm, largest

_LEAST_SIDE_BY_SIDE = 4  # runs: a line of doubles costs about as much as this many, one at a time
_LEAST_UNLIKE = 6  # likewise, if each lane has its own matrix
_LEAST_CHECKPOINTS = 16  # states of a line that must fit in memory; with fewer, recomputing undoes the gain
_SAME_OPERATOR = 1e-9  # of a product with it: a smaller difference is rounding
_KEPT_OPERATORS = 8  # so that a fit, which makes a new one for each trial, does not fill the memory


class SplitScheme:
    """Strang splitting of the pointwise terms from the linear operator, for a system with no `obstacle_to_splitting`.

    `step` is the usual time step. `method` and `options` are for the operator. A system that has terms to assemble
    needs `forms`; or on nodes without cells, each run's `terms`. Every method is collective.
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
        terms: Mapping[Run, Sequence[LinearTerms]] | None = None,
    ) -> None:
        self._comm, self._step, self._method, self._options, self._forms = comm, step, method, options, forms
        self.tape, self._terms = Tape(comm, memory_limit), terms
        self._kept: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()
        self._assemblers: dict[BoundForms, Assembler] = {}

    def groups(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> list[list[int]]:
        """Fill lines with runs that share their matrix, and then with the rest, which have a matrix in each lane."""
        system, width = equation.system, lane_count(np.float32 if single_precision else float)
        groups: list[list[int]] = []
        left = list(range(len(runs)))
        for share_matrix, least in ((True, _LEAST_SIDE_BY_SIDE), (False, _LEAST_UNLIKE)):
            alike: dict[Hashable, list[int]] = {}
            for number in left:
                run = runs[number]
                alike.setdefault((share_matrix and _operator_key(system, run), id(run.modulation)), []).append(number)
            for numbers in alike.values():
                if len(numbers) >= least and self._allows_lanes(system, [runs[n] for n in numbers], task):
                    groups += [list(group) for group in itertools.batched(numbers, width) if len(group) >= least]
            left = sorted(set(left).difference(*groups))
        return groups + [[number] for number in left]

    def stepper(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> SplitStepper:
        system, dtype = equation.system, np.float32 if single_precision else np.float64
        if held := sorted({*task.by} & {*system.operator_parameters}):
            raise InputError(f'model: derivatives by {held[0]} need solver.scheme = "weak"')
        if len({_operator_key(system, run) for run in runs}) > 1:
            operators = self._unlike_operators(system, runs, dtype)
        elif len(runs) > 1:
            operators = self._shared_operators(system, runs, dtype)
        else:
            operators = self._single_operators(system, runs[0], task)
        return SplitStepper(
            equation, runs, task, operators, dtype, functools.partial(self._assembled, system, runs, task)
        )

    def diffusion_method(self, equation: Equation, run: Run, step: float) -> str:
        time = step if equation.system.has_form_operator else step * run.diffusion_factor
        return max((each.method(time) for each in self._diffusions(equation.system, run).values()), default="chebyshev")

    def linear_terms(self, system: System, run: Run) -> Sequence[LinearTerms]:
        """Give each state's assembled terms."""

        def assembled() -> Sequence[LinearTerms]:
            assert self._forms
            if (forms := self._forms.forms(system, [run])) not in self._assemblers:
                self._assemblers[forms] = Assembler(forms)
            return self._assemblers[forms].terms(run)

        key = _terms_key(system, run)
        if self._terms:
            return next(terms for other, terms in self._terms.items() if _terms_key(system, other) == key)
        return self._keep((id(system.form), key), (system, run), assembled)

    def products(self, system: System, run: Run) -> int:
        """Give about the most matrix products that any state needs in the usual step."""
        return max((each.products(self._step) for each in self._diffusions(system, run).values()), default=0)

    def robin_values(self, system: System, run: Run) -> Array:
        """Give each state's values where a Robin side holds it firmly, and NaN elsewhere."""
        diffusion, values = run.laplacian, []
        for mobility, terms in zip(system.mobility, self.linear_terms(system, run), strict=True):
            own = replace(diffusion, stiffness=mobility * run.diffusion_factor * diffusion.stiffness)
            values.append(robin_values(own, terms, self._step))
        return np.array(values)

    def states_move_alike(self, system: System, run: Run) -> bool:
        """Tell whether all states have the same linear operator, from its product with one random field."""
        field, diffusions = noise(run.laplacian.ids), self._diffusions(system, run)
        rates = np.zeros((system.size, len(field)))
        for state, each in diffusions.items():
            source = 0.0 if each.form.source is None else each.form.source
            rates[state] = _factor(system, run, state) * each.laplacian.apply(field) - source
        return largest(self._comm, np.ptp(rates, axis=0)) <= _SAME_OPERATOR * largest(self._comm, np.abs(rates))

    def convection_speeds(self, system: System, run: Run, step_values: Mapping[str, float]) -> Array:
        """Give the speed at which the form carries each state past each node. It is the same at all times."""
        assert self._forms
        x = self._forms.domain.x
        speeds = np.zeros((system.size, x.shape[1]))
        for state, each in self._diffusions(system, run).items():
            speeds[state] = np.linalg.norm(each.form.velocities(x), axis=0)
        return speeds

    def inverse_layer_width(self, system: System, run: Run) -> Array:
        """Give |b|/D at each node, for the state that has the most."""
        assert self._forms
        x, ratios = self._forms.domain.x, np.zeros(len(run.laplacian.mass))
        for each in self._diffusions(system, run).values():
            speed, diffusion = np.linalg.norm(each.form.velocities(x), axis=0), each.form.diffusivities(x)
            ratios = np.maximum(ratios, speed / np.maximum(diffusion, TINY**0.5))
        return ratios

    def _single_operators(self, system: System, run: Run, task: Task) -> list[StateOperator]:
        operators = []
        for state, whole in self._diffusions(system, run).items():
            conductances = None
            if _needs_conductances(system, task) and system.mobility[state]:
                whole, plain = whole.as_polynomial(), self._diffusion(run.laplacian, run.operator_weight)
                share = system.mobility[state] * run.diffusion_factor if system.has_form_operator else 1.0
                conductances = Conductances(whole, plain, share)
            operators.append(StateOperator(state, whole, [_factor(system, run, state)], None, conductances))
        return operators

    def _shared_operators(self, system: System, runs: Sequence[Run], dtype: type) -> list[StateOperator]:
        """Give the operators of a line whose runs share their matrix, and differ at most in factors and weights."""
        laplacian, weights = runs[0].laplacian, [run.operator_weight for run in runs]
        if all(weight is weights[0] for weight in weights):
            lines = {
                state: (each, each.product_basis(dtype)) for state, each in self._diffusions(system, runs[0]).items()
            }
        else:
            diffusion = self._diffusion(laplacian, None)
            weights += weights[:1] * (lane_count(dtype) - len(runs))
            columns = [np.ones_like(laplacian.mass) if weight is None else weight for weight in weights]
            line = diffusion, diffusion.weighted_basis(dtype, np.column_stack(columns))
            lines = {state: line for state, mobility in enumerate(system.mobility) if mobility}
        return [
            StateOperator(state, diffusion, [_factor(system, run, state) for run in runs], basis)
            for state, (diffusion, basis) in lines.items()
        ]

    def _unlike_operators(self, system: System, runs: Sequence[Run], dtype: type) -> list[StateOperator]:
        """Give the operators of a line that has a matrix in each lane."""
        spare, operators = [0] * (lane_count(dtype) - len(runs)), []
        by_run, lanes = [self._diffusions(system, run) for run in runs], [*range(len(runs)), *spare]
        beside = functools.cache(lambda first, *others: first.beside(others, dtype))  # states may share their operator
        for state in by_run[0]:
            line, basis, ratios = beside(*(by_run[lane][state] for lane in lanes))
            factors = ratios * [_factor(system, runs[lane], state) for lane in lanes]
            operators.append(StateOperator(state, line, factors.tolist(), basis))
        return operators

    def _allows_lanes(self, system: System, runs: Sequence[Run], task: Task) -> bool:
        if _needs_conductances(system, task):
            return False
        line_bytes = CACHE_LINE * largest(self._comm, len(runs[0].laplacian.mass))
        longest = max(step.nominal for step in task.schedule.steps)
        if system.has_form_operator:
            diffusions = list(self._diffusions(system, runs[0]).values())
        else:
            diffusions = [self._diffusion(runs[0].laplacian, None)]
            longest *= max(run.diffusion_factor for run in runs)
        is_polynomial = all(diffusion.method(longest) == "chebyshev" for diffusion in diffusions)
        return is_polynomial and _LEAST_CHECKPOINTS * line_bytes <= self.tape.memory_limit

    def _diffusions(self, system: System, run: Run) -> dict[int, Diffusion]:
        """Give the operator of each state that has one, up to its `_factor`."""
        if not system.has_form_operator:
            moving = [state for state, mobility in enumerate(system.mobility) if mobility]
            return dict.fromkeys(moving, self._diffusion(run.laplacian, run.operator_weight))

        def make() -> dict[int, Diffusion]:
            operators, form = form_operators(system, run, self.linear_terms(system, run)), system.form
            tested = {
                state for term in (*form.linear, *form.general) for state in states_tested(term, system.symbols.test)
            }
            return {
                state: Diffusion(operator.forward, self._step, self._method, self._options, operator)
                for state, operator in operators.items()
                if state in tested or system.mobility[state]
            }

        return self._keep((id(system.form), _operator_key(system, run)), (system, run), make)

    def _diffusion(self, laplacian: Laplacian, weight: Array | None) -> Diffusion:
        def make() -> Diffusion:
            operator = laplacian if weight is None else laplacian.weighted(weight)
            return Diffusion(operator, self._step, self._method, self._options)

        return self._keep((id(laplacian), id(weight)), (laplacian, weight), make)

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


def _factor(system: System, run: Run, state: int) -> float:
    """Give the factor on a state's operator. An assembled one has it built in."""
    return 1.0 if system.has_form_operator else system.mobility[state] * run.diffusion_factor


def _needs_conductances(system: System, task: Task) -> bool:
    names = {CONDUCTANCE, OPERATOR_WEIGHT, *([DIFFUSION_FACTOR] if system.has_form_operator else [])}
    return not names.isdisjoint(task.by)


def _operator_key(system: System, run: Run) -> Hashable:
    """Give a key that is the same for runs whose operators are multiples of one another."""
    if not system.has_form_operator:
        return id(run.laplacian)
    return (id(run.laplacian), id(run.operator_weight), run.diffusion_factor, _terms_key(system, run))


def _terms_key(system: System, run: Run) -> Hashable:
    """Give a key that is the same for runs whose assembled terms are."""
    values = [run.values[name] for name in system.operator_parameters]
    if system.diffusion_parameter in system.operator_parameters:  # a form takes it from the cells
        values += [run.diffusion_in_cells, run.diffusion_patches, run.diffusion_factor]
    return tuple(id(value) if np.ndim(value) else float(value) for value in values)


def _by_state(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda y: np.array([function(field) for field in y])

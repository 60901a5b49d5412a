"""Projected L-BFGS, written as a coroutine so that many descents can have their plans evaluated in one batch.

TAO calls its objective itself, one plan at a time, and so cannot. Every point that this method visits is feasible.
"""

import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Differentiable, Point
from wolbfem.core.control.preconditioner import Diffuse, without_local_means
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import largest, reduced

Descent = Generator[Array, tuple[float, Array], Point]  # yields plans, is sent their values and gradients
Gradients = Callable[[Sequence[Array]], list[tuple[float, Array]]]

_LONGEST_STEP = 30.0  # in natural steps: where J is this flat, one pair tells too little
_AT_A_BOUND = 1e-9  # of a control's largest value
_NEAR_A_BOUND = 0.01  # of a control's largest value: a projection shifts nodes a little off their bounds
_LONGEST_MOVE = 0.5  # of a control's largest value, at any node in one step
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_BACKTRACKS, _BACKTRACKING = 5, (0.1, 0.5)  # how often a step is shortened, and the range of the factor
_LEAST_ANGLE = 1e-3  # the cosine between a step and its change of gradient, for the pair to tell a positive curvature
_FAILURES = 2  # of the line search in a row: the second is along the gradient, so only rounding is left


@dataclass(frozen=True)
class LbfgsOptions:
    """The options of projected L-BFGS."""

    #: The most evaluations of the objective, after that of the start.
    evaluations: int = sys.maxsize
    #: The descent ends when a gradient step on the free entries would change the plan by less than this share.
    tolerance: float = 0.0
    #: How many pairs of a step and its change of gradient are kept. More do no better, as the curvature changes.
    memory: int = 6
    #: The first step, in natural steps. Near a threshold, the stiffest directions allow about this.
    first_step: float = 0.1


def descend_together(descents: Sequence[Descent], gradients: Gradients, should_stop: Callable[[], bool]) -> list[Point]:
    """Run the descents in step, with their plans evaluated together. If stopped, each gives its best point so far."""
    points: dict[int, Point] = {}
    waiting = {number: next(descent) for number, descent in enumerate(descents)}
    while waiting:
        answers, is_stopped = gradients(list(waiting.values())), should_stop()
        for number, answer in zip(list(waiting), answers, strict=True):
            try:
                waiting[number] = descents[number].send(answer)
                if is_stopped:
                    descents[number].throw(InterruptedError())
            except StopIteration as end:
                points[number] = end.value
                del waiting[number]
    return [points[number] for number in range(len(descents))]


def lbfgs_descent(feasible: Feasible, plan: Array, options: LbfgsOptions) -> Descent:
    """Begin a descent from a plan, for `descend_together` to run."""
    plan = feasible.project(plan)
    return (yield from _descent_from(feasible, Point(plan, *(yield plan)), options))


def preconditioned_descent(
    objective: Differentiable, feasible: Feasible, start: Point, diffuse: Diffuse, is_done: Callable[[Point], bool]
) -> Point:
    """Descend until `is_done`, which sees each accepted point, or until no step lowers J."""
    descent = _descent_from(feasible, start, LbfgsOptions(), diffuse, is_done)
    try:
        plan = next(descent)
        while True:
            plan = descent.send(objective.gradient(plan))
    except StopIteration as end:
        return cast(Point, end.value)


def _descent_from(
    feasible: Feasible,
    point: Point,
    options: LbfgsOptions,
    diffuse: Diffuse | None = None,
    is_done: Callable[[Point], bool] = lambda _: False,
) -> Descent:
    memory, evaluations, failures = _Memory(feasible, point, options, diffuse), options.evaluations, 0
    try:
        while evaluations > 0 and failures < _FAILURES:
            direction = memory.direction(point, options.tolerance)
            if direction is None:
                break
            share = 1.0
            for _ in range(min(_BACKTRACKS, evaluations)):
                plan, evaluations = feasible.project(point.plan + share * direction), evaluations - 1
                trial, move = Point(plan, *(yield plan)), plan - point.plan
                expected = feasible.inner(point.gradient, move)
                if trial.value < point.value + _SUFFICIENT_DECREASE * min(expected, 0):
                    memory.add(move, trial.gradient - point.gradient)
                    point, failures = trial, 0
                    if is_done(point):
                        return point
                    break
                parabola = -expected / 2 / (trial.value - point.value - expected) if expected < 0 else 0.0
                share *= float(np.clip(parabola, *_BACKTRACKING))
            else:
                memory.forget()
                failures += 1
    except InterruptedError:
        pass
    return point


class _Memory:
    """The latest steps and changes of gradient, in single precision and in units of the first plan's own size."""

    def __init__(self, feasible: Feasible, point: Point, options: LbfgsOptions, diffuse: Diffuse | None) -> None:
        self._feasible, self._diffuse, self._pairs = feasible, diffuse, deque[np.ndarray](maxlen=options.memory)
        self._sizes = feasible.sizes(point.plan)
        weights = feasible.weights * self._sizes**2
        self._unit_weight = largest(feasible.comm, weights)
        self._weights = (weights / self._unit_weight).astype(np.float32).ravel()
        self._near_upper = feasible.upper - _AT_A_BOUND * self._sizes
        self._natural_step = feasible.natural_step(point)
        self._step = options.first_step  # the inverse curvature where the pairs tell nothing, in natural steps

    def add(self, move: Array, gradient_change: Array) -> None:
        pair = np.empty((2, *move.shape), np.float32)
        np.multiply(move, 1 / self._sizes, out=pair[0])
        np.multiply(gradient_change, self._natural_step / self._sizes, out=pair[1])
        self._pairs.append(pair.reshape(2, -1))

    def forget(self) -> None:
        self._pairs.clear()
        self._step *= _BACKTRACKING[0]

    def direction(self, point: Point, tolerance: float) -> Array | None:
        """Give the quasi-Newton step on the free nodes, which keeps the limits that bind; or None at a minimum."""
        feasible, plan, step = self._feasible, point.plan, self._step * self._natural_step
        if not step:
            return None
        # A step along the gradient shows which limits bind, and which nodes are held at their bounds.
        probe = feasible.projection(plan - step * point.gradient)
        direction, meets_bound = probe.plan - plan, (probe.plan == feasible.lower) | (probe.plan >= self._near_upper)
        is_held = meets_bound & (np.abs(direction) <= _NEAR_A_BOUND * self._sizes)
        free = np.flatnonzero(~is_held)
        row, node = np.divmod(free, plan.shape[1])
        entries, sizes = _FreeEntries(feasible, probe.plan, row, node, self._weights[free]), self._sizes[:, 0]
        vectors = np.empty((2 * len(self._pairs) + 1, len(free)), np.float32)
        for number, pair in enumerate(self._pairs):
            pair.take(free, axis=1, out=vectors[2 * number : 2 * number + 2], mode="clip")
        vectors[-1] = (point.gradient.ravel()[free] + probe.shifts[row] / step) * (self._natural_step / sizes)[row]
        entries.keep_limits(vectors)
        products, top_up = entries.products(vectors, vectors), entries.top_up(plan) * sizes / self._unit_weight
        is_stationary = products[-1, -1] * self._unit_weight <= tolerance**2 * feasible.inner(plan, plan)
        if is_stationary and top_up.max() <= tolerance:
            return None
        steps = self._two_loops(vectors, products, entries)
        longest = largest(feasible.comm, np.abs(steps))
        direction.ravel()[free] = (top_up[row] - steps / max(1.0, longest / _LONGEST_MOVE)) * sizes[row]
        return direction

    def _two_loops(self, vectors: np.ndarray, products: Array, entries: "_FreeEntries") -> Array:
        """Multiply the gradient by the inverse Hessian, by the two-loop recursion.

        The `vectors` are each pair's step s and change of gradient y, and then the gradient. The recursion runs on the
        weights of a combination of them, and so needs only their inner `products`.
        """
        combination, usable = np.eye(len(products))[-1], []
        for s, y in reversed([(2 * number, 2 * number + 1) for number in range(len(self._pairs))]):
            if products[s, y] > _LEAST_ANGLE * np.sqrt(products[s, s] * products[y, y]):
                alpha = products[s] @ combination / products[s, y]
                combination[y] -= alpha
                usable.append((s, y, alpha))
        if usable:
            s, y, _ = usable[0]
            curvature = products[y, y]
            if self._diffuse:
                # The combination, once preconditioned, joins the vectors and is the new start. The latest change of
                # gradient is preconditioned too, since the step's scale comes from its product with itself.
                both = np.array([combination.astype(np.float32) @ vectors, vectors[y]])
                both = without_local_means(both, entries.node, len(self._feasible.mass), self._diffuse)
                entries.keep_limits(both)
                more = entries.products(vectors, both)
                vectors, products = np.vstack([vectors, both[0]]), np.column_stack([products, more[:, 0]])
                combination, curvature = np.eye(len(vectors))[-1], abs(more[y, 1])
            self._step = min(products[s, y] / curvature, _LONGEST_STEP)
        combination *= self._step
        for s, y, alpha in reversed(usable):
            combination[s] += alpha - products[y] @ combination / products[s, y]
        return np.asarray(combination.astype(np.float32) @ vectors)


class _FreeEntries:
    """The entries of a plan that no bound holds, by row and node; and the limits that `probe` meets."""

    def __init__(self, feasible: Feasible, probe: Array, row: Indices, node: Indices, weights: np.ndarray) -> None:
        self._feasible, self._weights, self.node = feasible, weights, node
        self._limits, ends = feasible.active_limits(probe), np.searchsorted(row, np.arange(len(probe) + 1))
        self._parts = [[slice(ends[each], ends[each + 1]) for each in rows] for rows, _ in self._limits]
        measures = [sum(float(self._weights[part].sum()) for part in parts) for parts in self._parts]
        self._measures = reduced(feasible.comm, measures)

    def products(self, first: np.ndarray, second: np.ndarray) -> Array:
        return reduced(self._feasible.comm, (first * self._weights) @ second.T)

    def keep_limits(self, changes: np.ndarray) -> None:
        """Shift each row, so that it spends nothing under any of the limits."""
        for parts, measure in zip(self._parts, self._measures, strict=True):
            amounts = reduced(self._feasible.comm, sum(changes[:, part] @ self._weights[part] for part in parts))
            for part in parts if measure else ():
                changes[:, part] -= (amounts / measure).astype(np.float32)[:, None]

    def top_up(self, plan: Array) -> Array:
        """Give for each row what its limit is short of, such as what a cap has cut off, over the free weight."""
        sums, shortfalls = self._feasible.row_sums(plan), np.zeros(len(plan))
        for (rows, amount), measure in zip(self._limits, self._measures, strict=True):
            if measure:
                shortfalls[rows] = (amount - sums[rows].sum()) / measure
        return shortfalls

"""What a time-stepping scheme supplies to the sweeps of `evolution.py`: its stages, and their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from wolbfem.core.pde.equation import Equation, Run, by_start_and_end
from wolbfem.core.pde.pointwise import Pointwise
from wolbfem.core.pde.schedule import Schedule, Step, credit_dates
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm

#: The controls that act in a stage, and the density of its impulses if it has any, by symbol. Each is (nodes, lanes).
Inputs = Mapping[str, Array]
#: Derivatives by symbol: by the whole state under `STATE`, at the dofs; by any other symbol, at the nodes.
Derivatives = dict[str, Array]
STATE = "whole state"
#: Among the names that J can be differentiated by, besides those of `Run.values`. A system's `weight_parameter` counts
#: for the pointwise terms alone: its part in the diffusion operator is that of `OPERATOR_WEIGHT`.
DIFFUSION_FACTOR, OPERATOR_WEIGHT = "diffusion factor", "operator weight"
#: Likewise, in the split scheme: the logarithm of a nodal field f that multiplies each conductance by √(f_i f_j).
CONDUCTANCE = "conductance"
NOT_DIFFERENTIABLE = (
    "the model's derivative by the state is not finite at a state that the run has reached. A root or a quotient is "
    "not differentiable at 0: add a small number, as in ufl.sqrt(1e-12 + ...)."
)


@dataclass(frozen=True)
class Task:
    """The work that a stepper is made for: a schedule, and the states and derivatives that will be asked for."""

    schedule: Schedule
    frames: Collection[int] = ()  # at which the state is wanted, besides those of the costs
    by: tuple[str, ...] = ()  # the parameters that derivatives are wanted by


class Snapshot(NamedTuple):
    """The arguments of a cost or an output. Their change in a direction is a snapshot too, whose time is not used."""

    y: Array
    inputs: Inputs
    time: float


class QuadraturePoint(NamedTuple):
    """Where a stage samples the running cost: `theta` of the way through `step`, for `share` of its length.

    The state there is (1 − theta) times the one before the stage, and theta times the one after it.
    """

    step: Step
    theta: float
    share: float


@dataclass
class Sums:
    """What a backward sweep adds up."""

    maps: Array  # (rows of the plan, nodes, lanes); densities against the stepper's `measure`
    dates: Array  # (dates, lanes); this rank's part
    parameters: dict[str, Array]  # each (nodes, lanes)


class AssembledIntegral(Protocol):
    """The terms of a cost or a constraint that are not pointwise. Both methods are collective."""

    def value(self, at: Snapshot) -> Array:
        """Give this rank's part, for each lane."""
        ...

    def gradient(self, at: Snapshot, by: Collection[str], change: Snapshot | None) -> Derivatives:
        """Give the derivatives by the state and by those of `by` that it holds; or their change in a direction."""
        ...


class Stepper(ABC):
    """The stages of runs that are solved side by side, each in a lane. Every method is collective.

    A state has the shape (states, dofs, lanes). An adjoint has the same, and is the derivative by the state over
    `measure`. A scheme may divide the schedule's steps into stages as it likes.
    """

    #: The shape and the type of a state.
    shape: tuple[int, int, int]
    dtype: Any = float
    #: For each stage, the step that says which impulses and which pieces of the controls act in it.
    stage_steps: Sequence[Step]
    #: For each stage, where it samples the running cost.
    quadrature: Sequence[Sequence[QuadraturePoint]]
    #: For each frame that is wanted, the number of stages before it.
    stages_before: dict[int, int]
    #: The system's expressions, with the runs' parameters at the dofs.
    pointwise: Pointwise
    #: The places of this rank's dofs, (dofs, 3), if they are not the mesh's nodes.
    points: Array
    #: The weight of each dof in an integral, as a column.
    dof_mass: Array
    measure: Array | float = 1.0
    #: Whether the adjoint of a stage needs the state after it.
    needs_later_state = False
    #: The stages whose adjoint needs only a derivative of the state's own size, which is cheaper to apply.
    linearizable: frozenset[int] = frozenset()

    def __init__(self, comm: Comm, equation: Equation, runs: Sequence[Run], task: Task) -> None:
        self.comm, self.equation, self.runs, self.schedule, self.by = comm, equation, runs, task.schedule, task.by
        self.system = equation.system
        self.frames = {*task.frames, *task.schedule.cost_weights}

    @abstractmethod
    def advance(self, stage: int, y: Array, inputs: Inputs, after: Array) -> None:
        """Take the state `y` through a stage. `after` may be `y` itself."""

    @abstractmethod
    def adjoint(
        self, stage: int, y: Array, after: Array, inputs: Inputs, q: Array, by_inputs: Inputs, sums: Sums
    ) -> None:
        """Take the adjoint `q` back over the stage from `y` to `after`, in place.

        Add the derivatives by the inputs to `by_inputs`, and those by the dates and the parameters to `sums`.
        """

    @abstractmethod
    def tangent(self, stage: int, pair: Array, inputs: Inputs, changes: Inputs, after: Array) -> None:
        """Do as `advance` does, for a state and its change."""

    @abstractmethod
    def second_adjoint(
        self, stage: int, pair: Array, after: Array, inputs: Inputs, changes: Inputs, q: Array, by_inputs: Inputs
    ) -> None:
        """Do as `adjoint` does, for an adjoint and its change. `by_inputs` gains the change of the derivatives."""

    @abstractmethod
    def assembled(self, name: str) -> tuple[AssembledIntegral | None, bool]:
        """Give the terms of one of the system's integrals that need the cells, and whether those are all its terms."""

    def linearize(self, stage: int, y: Array, inputs: Inputs, after: Array, by_density: Array | None) -> None:
        """Advance a `linearizable` stage, and replace `y` by the derivative of `after` by it.

        If the stage has an impulse, which acts in no other, `by_density` gets the derivative by that.
        """
        raise NotImplementedError

    def linear_adjoint(self, stage: int, derivative: Array, q: Array, by_density: Array | None) -> None:
        """Do as `adjoint` does, from what `linearize` left. `by_density` becomes the derivative of the functional."""
        raise NotImplementedError

    # A scheme whose dofs are not the mesh's nodes overrides these four. Each field is (nodes or dofs, lanes).

    def at_dofs(self, nodal: Array) -> Array:
        """Interpolate a nodal field."""
        return nodal

    def by_nodes(self, by_dofs: Array) -> Array:
        """Apply the transpose of `at_dofs` to a derivative."""
        return by_dofs

    def at_nodes(self, at_dofs: Array) -> Array:
        """Take a field's values at the nodes."""
        return at_dofs

    def by_dofs(self, by_nodes: Array) -> Array:
        """Apply the transpose of `at_nodes` to a derivative."""
        return by_nodes

    def credit_step(self, step: Step, by: Mapping[str, Any], sums: Sums) -> None:
        """Add to the derivative by the dates, from those by a step's `step_values`."""
        scale = self.schedule.time_steps.step
        credit_dates(sums.dates, step, *by_start_and_end(step, self.runs[0].modulation, scale, by))

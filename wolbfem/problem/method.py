"""The choice of the method: the split scheme wherever it keeps second order, and otherwise the weak one."""

import itertools
from collections.abc import Iterator

import numpy as np

from wolbfem.core.pde.batch import Batch
from wolbfem.core.pde.equation import Run, values_at
from wolbfem.core.pde.lanczos import noise
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.stepper import Snapshot, Task
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import largest, least, total
from wolbfem.wolbachia.system import ModelSystem

_SPLITS = "the model is a constant linear operator beside pointwise terms"
_STALLS = "the model is stiff and its states diffuse unequally, so splitting has an error that shorter steps hardly cut"
_LONGEST_SPLIT_STEP = 0.5  # in a fast mode's time scale, so that the doubled step of an estimate still resolves it
_LONGEST_EXPLICIT_STEP = 0.75  # likewise: the Runge–Kutta method fails at 2.8, and the search takes longer steps
_MOST_PRODUCTS = 1000  # with the matrix in one step: with more, the weak scheme is faster
_MOST_FACTORISED_NODES = {1: 20_000, 2: 20_000, 3: 5_000}  # up to these, a step costs little in either scheme
_TRIAL_FRAMES = 8  # at which a trial run's states are looked at
_MOST_SAMPLED_NODES = 5_000  # at which the rates are estimated
_COMPARED_STEPS = 12  # enough for an error of splitting to build up, and cheap even in the weak scheme
_AGREEMENT = 2e-3  # between the schemes' states, as a share of each state's size
_TIMES = (0.0, 0.23, 0.67, 1.0)  # of the horizon; uneven, so that nothing periodic vanishes at all of them
_OFFSET = 0.37  # by which states and controls are moved: no special number, at which a rate might vanish
_ROUNDING = 1e-9  # of the largest rate: sin(π) is not quite 0


def with_method(hierarchy: MeshHierarchy, chosen: str | None, notes: Notes, is_fit: bool = False) -> MeshHierarchy:
    """Give the hierarchy with its scheme, the reason for it, and the stiff kernel if that is needed. Collective.

    `chosen` is the scheme that the user asks for, if any. A split scheme that cannot work is refused, and one that
    loses accuracy gets a note. The search takes the split scheme wherever that is good enough to rank plans.
    """
    by_user = "solver.scheme asks for it"
    hierarchy = hierarchy.with_scheme("split", by_user if chosen else _SPLITS)
    if obstacle := _obstacle(hierarchy, is_fit):
        if chosen == "split":
            raise InputError(f"solver.scheme: the split scheme cannot solve this, since {obstacle}; leave the key out")
        return hierarchy.with_scheme(chosen or "weak", by_user if chosen else obstacle)

    if (
        not isinstance(system := hierarchy.problem.system, ModelSystem)
        and not system.stiff
        and _may_be_stiff(hierarchy)
    ):
        hierarchy = hierarchy.variant(system=system.as_stiff())
    stalls = splitting_stalls(hierarchy)
    loss = _STALLS if stalls else _loss_at_boundary(hierarchy)
    if chosen == "split":
        if loss:
            notes.add(f'{loss[0].upper()}{loss[1:]}. J may be far off: leave out solver.scheme = "split".')
        return hierarchy
    if chosen or hierarchy.numerics.degree > 1:
        reason = by_user if chosen else "only it has elements of degree 2"
    elif not (reason := loss or _gain_of_factorising(hierarchy) or ""):
        return hierarchy
    elif stalls:
        notes.add(f"{reason[0].upper()}{reason[1:]}. The weak scheme is used instead, which takes longer.")
    return hierarchy.with_scheme(chosen or "weak", reason, search_scheme="weak" if stalls else "split")


def splitting_stalls(hierarchy: MeshHierarchy, step_factor: float = 1.0) -> bool:
    """Tell whether a fast reaction ties together states that a step of their linear operators alone pulls apart.

    Until the step resolves that reaction, the error stays on a plateau, where Richardson's estimate sees none. A
    `Model` declares its stiffness and its mobilities. Any other PDE is tried in both schemes. Collective.
    """
    system = hierarchy.problem.system
    if not system.stiff or system.size == 1 or not (system.has_form_operator or len(set(system.mobility)) > 1):
        return False
    trial = _trial(hierarchy, step_factor)
    if isinstance(system, ModelSystem):
        fast_rate = max(run.scales.fast_rate for run in trial.runs)
    else:
        fast_rate = _fastest_rate(trial)
    if trial.time_steps.step * fast_rate <= _LONGEST_SPLIT_STEP:
        return False
    if all(_split_scheme(trial).states_move_alike(system, run) for run in trial.runs):
        return False
    return isinstance(system, ModelSystem) or not _schemes_agree(
        trial, _trial(hierarchy.with_scheme("weak"), step_factor)
    )


def _obstacle(hierarchy: MeshHierarchy, is_fit: bool) -> str | None:
    """Say why the split scheme cannot solve the problem at all, if it cannot."""
    system, uncertainty = hierarchy.problem.system, hierarchy.problem.uncertainty
    if system.obstacle_to_splitting or not system.has_form_operator:
        return system.obstacle_to_splitting
    for unknown in uncertainty.unknowns if is_fit and uncertainty else ():
        if unknown.parameter in system.operator_parameters:
            return f"the fit needs derivatives by {unknown.name}, which is in a term with a gradient or a boundary"
    trial = _trial(hierarchy)
    if max(_split_scheme(trial).products(system, run) for run in trial.runs) > _MOST_PRODUCTS:
        return "its convection is too strong, or its cells too small, for a polynomial to take a whole time step"
    return None


def _loss_at_boundary(hierarchy: MeshHierarchy) -> str | None:
    """Say that splitting loses its order, if the pointwise terms would move a state off its boundary values.

    A Robin side with a large coefficient counts too. The other states and the controls are tried at two values each.
    """
    system = hierarchy.problem.system
    if not system.has_form_operator:
        return None
    trial = _trial(hierarchy)
    comm, zeros = trial.fields.comm, np.zeros((system.size, len(trial.equation.mass)))
    for run in trial.runs:
        by_robin = _split_scheme(trial).robin_values(system, run)
        for share, offset in itertools.product(_TIMES, (0.0, _OFFSET)):
            values = {**run.values, **values_at(share * trial.timing.horizon, run.modulation)}
            values |= dict.fromkeys(system.controls, offset)
            with np.errstate(all="ignore"):
                is_fixed, initial = (evaluate(system, name, values, zeros) for name in ("is fixed", "initial"))
                state = np.where(np.isnan(by_robin), initial + offset * (1 + np.abs(initial)), by_robin)
                rates = np.abs(np.nan_to_num(evaluate(system, "rates", values, np.where(is_fixed, initial, state))))
            for of_state, is_held in zip(rates, (is_fixed > 0) | ~np.isnan(by_robin), strict=True):
                if largest(comm, of_state * is_held) > _ROUNDING * largest(comm, of_state):
                    return (
                        "the pointwise terms do not vanish where a side holds the state, so splitting loses its order"
                    )
    return None


def _gain_of_factorising(hierarchy: MeshHierarchy) -> str | None:
    system, nodes = hierarchy.problem.system, hierarchy.fields().nodes
    is_small = nodes.size <= _MOST_FACTORISED_NODES[nodes.dimension]
    if is_small and not isinstance(system, ModelSystem) and system.is_linear:
        return "the equation is linear, so one factorisation serves all steps, with no error of splitting"
    return None


def _may_be_stiff(hierarchy: MeshHierarchy) -> bool:
    """Tell whether the pointwise rates may be too fast for explicit steps, under any plan and parameters.

    Where no trial can tell, since the rates change with a control that has no bounds or with draws, the answer is yes.
    """
    system, uncertainty = hierarchy.problem.system, hierarchy.problem.uncertainty
    if {*system.states}.isdisjoint(system.program("rates").symbols):
        return False
    trial = _trial(hierarchy.variant(system=system.as_stiff()))
    is_unbounded = any(largest(trial.fields.comm, np.isinf(control.bounds)) for control in trial.controls)
    if uncertainty or (is_unbounded and not system.is_linear):
        return True
    return _fastest_rate(trial) * trial.time_steps.step > _LONGEST_EXPLICIT_STEP


def _fastest_rate(trial: Discretization) -> float:
    """Give the largest eigenvalue of the rates' Jacobian that trial runs meet, with the controls at either bound."""
    system, nodes = trial.system, trial.fields.nodes
    frames = np.linspace(0, trial.schedule().horizon_frame, _TRIAL_FRAMES)
    is_sampled, fastest = noise(nodes.ids) + 0.5 < _MOST_SAMPLED_NODES / nodes.size, 0.0
    for run, towards in itertools.product(trial.runs, (-1.0, 1.0) if trial.controls else (0.0,)):
        for at in _states(trial, run, _trial_plan(trial, towards), frames):
            values = {**run.values, **values_at(at.time, run.modulation)}
            values |= {name: control[:, 0] for name, control in at.inputs.items()}
            with np.errstate(all="ignore"):
                rows = evaluate(system, "rates", values, at.y[..., 0], by=system.states)
            jacobians = rows.T[is_sampled].reshape(-1, system.size, system.size)
            eigenvalues = np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])
            fastest = max(fastest, np.abs(eigenvalues).max(initial=0.0) if np.isfinite(at.y).all() else np.inf)
    return largest(nodes.comm, fastest)


def _schemes_agree(split: Discretization, weak: Discretization) -> bool:
    """Tell whether both schemes give the same states after the first few steps, under controls that vary in space."""
    frames, nodes = np.array([min(_COMPARED_STEPS, split.schedule().horizon_frame)]), split.fields.nodes
    along = nodes.x.sum(axis=0) - least(nodes.comm, nodes.x.sum(axis=0))
    plan = _trial_plan(split, np.cos(np.pi / 2 * along / largest(nodes.comm, along)) ** 2)
    try:
        ours, theirs = (next(_states(each, each.runs[0], plan, frames)).y[..., 0] for each in (split, weak))
    except SolverError:
        return False
    return all(
        total(nodes.comm, nodes.mass @ (one - other) ** 2) <= _AGREEMENT**2 * total(nodes.comm, nodes.mass @ other**2)
        for one, other in zip(ours, theirs, strict=True)
    )


def _trial(hierarchy: MeshHierarchy, step_factor: float = 1.0) -> Discretization:
    """Give the problem for its parameter sets, with elements of degree 1."""
    fields = hierarchy.fields()
    return hierarchy.discretize(fields, 0 * fields.nodes.mass, step_factor, for_search=True)


def _split_scheme(trial: Discretization) -> SplitScheme:
    assert isinstance(trial.scheme, SplitScheme)
    return trial.scheme


def _trial_plan(trial: Discretization, towards: Array | float) -> Array:
    """Move the given controls this share of the way to their upper bounds, or if it is negative to their lower ones."""
    plan = trial.given_plan()
    for control in trial.controls:
        given, bound = plan[control.block], np.where(towards < 0, *control.bounds)
        plan[control.block] = control.levelled(given + np.abs(towards) * np.where(np.isinf(bound), 0, bound - given))
    return plan


def _states(trial: Discretization, run: Run, plan: Array, frames: Array) -> Iterator[Snapshot]:
    """Give a run's states at the nodes."""
    wanted = sorted(set(frames.astype(int).tolist()))
    (evolution,) = Batch(trial.scheme, trial.equation, [run], Task(trial.schedule(), wanted)).evolutions
    return evolution.snapshots(plan, wanted)

"""The choice of the method: the split scheme wherever it keeps second order, and otherwise the weak one."""

import itertools
from collections.abc import Iterator

import numpy as np

from wolbfem.core.pde.batch import Batch
from wolbfem.core.pde.equation import values_at
from wolbfem.core.pde.lanczos import noise
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.stepper import Snapshot, Task
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import largest, total
from wolbfem.wolbachia.system import ModelSystem

_SPLITS = "the model is a constant linear operator beside pointwise terms"
_STALLS = "the model is stiff and its states diffuse unequally, so splitting has an error that shorter steps hardly cut"
_LONGEST_SPLIT_STEP = 0.5  # in a fast mode's time scale, so that the doubled step of an estimate still resolves it
_LONGEST_EXPLICIT_STEP = 1.0  # likewise: the classical Runge–Kutta method fails at 2.8
_MOST_SUBSTEPS = 30  # of the polynomial in one step: with more, the weak scheme is about as fast
_MOST_FACTORISED_NODES = {1: 20_000, 2: 20_000, 3: 5_000}  # up to these, a step costs little in either scheme
_TRIAL_FRAMES = 8  # at which a trial run's states are looked at
_MOST_SAMPLED_NODES = 5_000  # at which the rates are estimated
_COMPARED_STEPS = 12  # enough for an error of splitting to build up, and cheap even in the weak scheme
_AGREEMENT = 2e-3  # between the schemes' states, as a share of each state's size
_TIMES = (0.0, 0.23, 0.67, 1.0)  # of the horizon; uneven, so that nothing periodic vanishes at all of them
_ROUNDING = 1e-9  # of the largest rate: sin(π) is not quite 0


def with_method(hierarchy: MeshHierarchy, chosen: str | None, notes: Notes, is_fit: bool = False) -> MeshHierarchy:
    """Give the hierarchy with its scheme, the reason for it, and the stiff kernel if that is needed. Collective.

    `chosen` is the scheme that the user asks for, if any. A split scheme that cannot work is refused, and one that
    loses accuracy gets a note. The search takes the split scheme wherever that is good enough to rank plans.
    """
    by_user = "solver.scheme asks for it"
    if obstacle := _obstacle(hierarchy, is_fit):
        if chosen == "split":
            raise InputError(f"solver.scheme: the split scheme cannot solve this, since {obstacle}; leave the key out")
        return hierarchy.with_scheme("weak", obstacle)

    hierarchy = hierarchy.with_scheme("split", by_user if chosen else _SPLITS)
    if not isinstance(system := hierarchy.problem.system, ModelSystem) and not system.stiff and _is_stiff(hierarchy):
        hierarchy = hierarchy.variant(system=system.as_stiff())
    stalls = splitting_stalls(hierarchy)
    loss = _STALLS if stalls else _loss_at_boundary(hierarchy)
    if chosen == "split":
        if loss:
            notes.add(f'{loss[0].upper()}{loss[1:]}. J may be far off: leave out solver.scheme = "split".')
        return hierarchy
    if chosen or hierarchy.numerics.degree > 1:
        reason = by_user if chosen else "only it has elements of degree 2"
    elif not (reason := loss or _gain_of_factorising(hierarchy)):
        return hierarchy
    elif stalls:
        notes.add(f"{reason[0].upper()}{reason[1:]}. The weak scheme is used instead, which takes longer.")
    return hierarchy.with_scheme("weak", reason, search_scheme="weak" if stalls else "split")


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
        if trial.time_steps.step * max(run.scales.fast_rate for run in trial.runs) <= _LONGEST_SPLIT_STEP:
            return False
        if not system.has_form_operator:
            return True
        assert isinstance(trial.scheme, SplitScheme)
        return not all(trial.scheme.states_move_alike(system, run) for run in trial.runs)
    return not _schemes_agree(trial, _trial(hierarchy.with_scheme("weak"), step_factor))


def _obstacle(hierarchy: MeshHierarchy, is_fit: bool) -> str | None:
    """Say why the split scheme cannot solve the problem at all, if it cannot."""
    system, uncertainty = hierarchy.problem.system, hierarchy.problem.uncertainty
    if system.obstacle_to_splitting or not system.has_form_operator:
        return system.obstacle_to_splitting
    for unknown in uncertainty.unknowns if is_fit and uncertainty else ():
        is_patchy_diffusion = unknown.patches and unknown.parameter == system.diffusion_parameter
        if is_patchy_diffusion or unknown.parameter in system.operator_parameters:
            return f"the fit needs derivatives by {unknown.name}, which is in a term with a gradient or a boundary"
    trial = _trial(hierarchy.with_scheme("split"))
    assert isinstance(trial.scheme, SplitScheme)
    if max(trial.scheme.products(system, run) for run in trial.runs) > 1000:
        return "convection outruns diffusion by far within one time step"
    return None


def _loss_at_boundary(hierarchy: MeshHierarchy) -> str | None:
    """Say that splitting loses its order, if the pointwise terms would move a state off its Dirichlet values.

    The other states, and the controls, are tried at their initial values and at others.
    """
    system, fields = hierarchy.problem.system, hierarchy.fields()
    if not system.boundary_masks:
        return None
    zeros = np.zeros((system.size, len(fields.nodes.mass)))
    for run, share, offset in itertools.product(fields.sets, _TIMES, (0.0, 0.37)):
        values = {**run.values, **values_at(share * hierarchy.problem.timing.horizon, run.modulation)}
        values |= dict.fromkeys(system.controls, offset)
        with np.errstate(all="ignore"):
            is_fixed, initial = (evaluate(system, name, values, zeros) for name in ("is fixed", "initial"))
            state = initial + (1 - is_fixed) * offset * (1 + np.abs(initial))
            rates = np.abs(np.nan_to_num(evaluate(system, "rates", values, state)))
        for of_state, is_held in zip(rates, is_fixed, strict=True):
            if largest(fields.comm, of_state * is_held) > _ROUNDING * largest(fields.comm, of_state):
                return "the pointwise terms do not vanish at the Dirichlet values, so splitting loses its order"
    return None


def _gain_of_factorising(hierarchy: MeshHierarchy) -> str | None:
    system, nodes = hierarchy.problem.system, hierarchy.fields().nodes
    is_small = nodes.size <= _MOST_FACTORISED_NODES[nodes.dimension]
    if is_small and not isinstance(system, ModelSystem) and system.is_linear:
        return "the equation is linear, so one factorisation serves all steps, with no error of splitting"
    return None


def _is_stiff(hierarchy: MeshHierarchy) -> bool:
    """Tell whether a trial run meets a pointwise rate that is too fast for explicit steps."""
    system = hierarchy.problem.system
    if not any(symbol in system.states for symbol in system.program("rates").symbols):
        return False
    trial = _trial(hierarchy.variant(system=system.as_stiff()))
    nodes, last = trial.fields.nodes, trial.schedule().horizon_frame
    is_sampled = noise(nodes.ids) + 0.5 < _MOST_SAMPLED_NODES / nodes.size
    fastest = 0.0
    for run, at in itertools.product(trial.runs[:1], _states(trial, np.linspace(0, last, _TRIAL_FRAMES))):
        values = {**run.values, **values_at(at.time, run.modulation), **{k: u[:, 0] for k, u in at.inputs.items()}}
        with np.errstate(all="ignore"):
            rows = evaluate(system, "rates", values, at.y[..., 0], by=system.states)
        jacobians = rows.T[is_sampled].reshape(-1, system.size, system.size)
        eigenvalues = np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])
        fastest = max(fastest, np.abs(eigenvalues).max(initial=0.0))
    return largest(nodes.comm, fastest) * trial.time_steps.step > _LONGEST_EXPLICIT_STEP


def _schemes_agree(split: Discretization, weak: Discretization) -> bool:
    """Tell whether both schemes give the same states after the first few steps of a trial run."""
    frames, nodes = np.array([min(_COMPARED_STEPS, split.schedule().horizon_frame)]), split.fields.nodes
    try:
        ours, theirs = (next(_states(each, frames)).y[..., 0] for each in (split, weak))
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


def _states(trial: Discretization, frames: Array) -> Iterator[Snapshot]:
    """Give the first run's states under the given plan, at the nodes."""
    wanted = sorted(set(frames.astype(int).tolist()))
    batch = Batch(trial.scheme, trial.equation, trial.runs[:1], Task(trial.schedule(), wanted))
    return batch.evolutions[0].snapshots(trial.given_plan(), wanted)

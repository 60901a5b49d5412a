"""A problem's fields on one mesh."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.control.feasible import Feasible
from wolbfem.core.mesh.aggregation import Aggregation
from wolbfem.core.mesh.barriers import Barrier, crosses_mesh, quadrature_factors
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.nodes import Aggregates, Nodes
from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.mesh.probes import Probes
from wolbfem.core.mesh.spreading import Spreading
from wolbfem.core.mesh.zones import ZoneMeans
from wolbfem.core.pde.assembly.form_cache import FormCache
from wolbfem.core.pde.equation import LoggedMap, Run, values_at
from wolbfem.core.pde.geometry import control_masses, mesh_values
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.split.diffusion import Diffusion, Propagator
from wolbfem.core.pde.system import System
from wolbfem.problem.coefficients import Coefficients, coefficients_of, steady_front_length, with_capacity
from wolbfem.problem.definition import ControlProblem, ReleaseLimits
from wolbfem.problem.fields import Fields
from wolbfem.problem.logged import as_logged_map, logged_maps
from wolbfem.problem.parameter_fields import Operators, evaluate_parameters
from wolbfem.problem.release_caps import release_caps, teams_load
from wolbfem.scenario.fields import FieldSpec
from wolbfem.scenario.values import NOT_NEGATIVE
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import Comm, largest
from wolbfem.wolbachia.model import WEIGHT
from wolbfem.wolbachia.system import ModelSystem

_MOST_PEOPLE = 0.5  # in a square metre, on average: several times the densest city's
_LOG_RADIUS = 0.5  # by default, in front lengths: detail finer than this is gone within the reaction's time scale
_USEFUL_DENSITY = 12.0  # in density scales: so much takes the share past 0.99, and more is wasted
_ROOM_OVER_EVEN = 2.0  # times the even spread's density, so that a large stock is not forced to be even
_DIFFUSED_FOR = 3.0  # time scales, in the preconditioner: 1 to 7 do about as well
_LEAST_OPEN = 0.25  # an aggregate allows release if this share of it does


@dataclass(frozen=True, eq=False)
class MeshFields:
    nodes: Nodes
    evaluator: Fields | None  # of further fields; aggregates have none
    sets: tuple[Coefficients, ...]  # one for each parameter set
    weight: Array  # of the objective
    caps: Array  # on the density, in a row for each date or in one for all: 0 where release is forbidden
    limits: ReleaseLimits
    barriers: tuple[Barrier, ...]
    logged: tuple[LoggedMap, ...]
    given_plan: Callable[[], Array]  # `release.density` on every date, or else no release
    steady_front_length: Callable[[], float]  # what defaults follow: that of the first set, or of an earlier fit
    spreading: Callable[[Probes], Spreading]  # of releases at these points of the domain
    wild_cost: float  # the size of J where nothing is infected; 0 for a plain PDE
    notes: Notes
    control_masses: tuple[Array, ...] = ()  # for each control, the part of its support that each node stands for
    people: Array | float = 0.0  # for each unit of area
    each_neighbourhood: bool = False  # whether a target holds in each
    teams_load: Array | float = math.inf  # about the most that the teams can put out on each date

    @functools.cached_property
    def max_density(self) -> Array:
        """Give each node's highest cap on any date."""
        return np.asarray(self.caps.max(axis=0))

    @functools.cached_property
    def zone_means(self) -> ZoneMeans:
        return ZoneMeans.on(self.domain)

    def judged(self, shares: Array) -> Array:
        """From infected shares, (runs, nodes), give the means that a target is set for, (runs, areas). Collective."""
        return self.zone_means(shares) if self.each_neighbourhood else self.weighted_mean(shares)[:, None]

    @property
    def comm(self) -> Comm:
        return self.nodes.comm

    @property
    def domain(self) -> Domain:
        assert isinstance(self.nodes, Domain)
        return self.nodes

    @property
    def density_scale(self) -> float:
        """Give the largest density scale at any node, in any parameter set."""
        return max(largest(self.comm, run.density_scale) for run in self.sets)

    def forms(self, degree: int) -> FormCache:
        """Give the spaces and compiled forms on this mesh, which all its schemes share."""
        if degree not in self._form_caches:
            self._form_caches[degree] = FormCache(self.domain, self.barriers, degree)
        return self._form_caches[degree]

    @functools.cached_property
    def _form_caches(self) -> dict[int, FormCache]:
        return {}

    def feasible(self, density_bound: float = math.inf, budget: float | None = None) -> Feasible:
        budget = self.limits.budget if budget is None else budget
        cap = np.minimum(self.caps, density_bound)
        mass, date_caps = self.nodes.mass, np.minimum(self.limits.date_caps, self.teams_load)
        release = Control("release", self.comm, range(len(date_caps)), mass, None, 0.0, cap, budget, date_caps)
        return Feasible(self.comm, mass, (release,), self.wild_cost)

    def affordable(self, density_bound: float = math.inf) -> Feasible:
        """Give the releases that are worth trying: one that costs more than J without any release cannot be best."""
        feasible, price = self.feasible(density_bound), self.limits.price
        return feasible.limited_to(self.wild_cost / price) if price and self.wild_cost else feasible

    def first_density_bound(self) -> float:
        """Give a cap for the optimiser to work under, since one far above any useful density only forces more steps."""
        if not len(self.limits.date_caps) or (feasible := self.affordable()).is_saturated:
            return math.inf
        return max(_USEFUL_DENSITY * self.density_scale, _ROOM_OVER_EVEN * largest(self.comm, feasible.even()))

    def diffused(self, field: Array) -> Array:
        """Diffuse a field over a few front lengths, if the model has a front. Collective."""
        field = np.array(field, dtype=float)
        if math.isfinite(self.sets[0].front_length):
            self._propagator(field)
        return field

    @functools.cached_property
    def _propagator(self) -> Propagator:
        run = self.sets[0]
        return diffusing(run.laplacian, _DIFFUSED_FOR * run.front_length**2 / run.least_operator_diffusion())

    def weighted_mean(self, field: Array) -> Array:
        """Average a field over its last axis, by the objective's weight."""
        weights = self.weight * self.nodes.mass
        return np.asarray(self.comm.allreduce(field @ weights) / self.comm.allreduce(weights.sum()))


def evaluate_fields(problem: ControlProblem, domain: Domain, notes: Notes) -> MeshFields:
    """Evaluate a problem's parameters, limits and supports on one mesh. Collective."""
    system, limits, horizon = problem.system, problem.limits, problem.timing.horizon
    town = problem.source.town
    fields, operators = Fields(domain, town, notes), Operators(domain, problem.barriers, is_town=bool(town))
    weight = fields.outside_buffer("objective.weight", problem.weight, NOT_NEGATIVE)
    if domain.integral(weight) == 0:
        raise InputError("objective.weight: is 0 everywhere")

    length = problem.uncertainty.fitted_front_length if problem.uncertainty else None
    runs = [
        evaluate_parameters(system, parameters, fields, operators, notes, length)
        for parameters in problem.parameter_sets
    ]
    if problem.barriers:
        weight = weight * quadrature_factors(domain, problem.barriers)
    masses = tuple(control_masses(system, domain, name) for name in system.controls)  # first, to blame their keys
    shared_values = {**mesh_values(system, domain), WEIGHT: weight, **_weights_of_areas(system, domain, weight)}
    runs = [replace(run, values={**run.values, **shared_values}) for run in runs]
    if problem.uncertainty:
        runs = [problem.uncertainty.with_middle_factors(system, runs[0], domain.x)]
    sets = tuple(coefficients_of(system, run, horizon) for run in runs)
    if problem.barriers:
        _note_idle_barriers(sets[0], domain, problem.barriers, notes)

    @functools.cache
    def steady_length() -> float:
        assert isinstance(system, ModelSystem)
        return length or steady_front_length(system, sets[0])

    def spreading(probes: Probes) -> Spreading:
        radius = problem.log_radius or _LOG_RADIUS * steady_length()
        return Spreading(domain, probes, radius, diffusing(operators.unit(), radius**2 / 2))  # the variance is 2Dt

    logged: tuple[LoggedMap, ...] = ()
    if problem.logged:
        logged = logged_maps(problem.logged, spreading(problem.logged.points.located(domain, notes, problem.barriers)))

    @functools.cache
    def given_plan() -> Array:
        maps = [fields.given_release("release.density", spec, limits.forbidden) for spec in problem.given_densities]
        return np.array(np.broadcast_to(maps or 0.0, (len(limits.date_caps), len(domain.mass))))

    caps, wild_cost = np.zeros((1, len(weight))), 0.0
    if isinstance(system, ModelSystem):
        caps = release_caps(limits, fields, steady_length)
        wild_cost = domain.integral(weight * np.abs(_wild_cost_density(system, sets[0], horizon)))
    return MeshFields(
        domain,
        fields,
        sets,
        weight,
        caps,
        limits,
        problem.barriers,
        logged,
        given_plan,
        steady_length,
        spreading,
        wild_cost,
        notes,
        masses,
        0.0 if problem.people is None else _people(problem.people, fields),
        problem.each_neighbourhood,
        teams_load(limits, caps, domain, steady_length),
    )


def aggregated_fields(system: System, fine: MeshFields, aggregation: Aggregation, horizon: float) -> MeshFields:
    """Restrict the fields to a mesh file's aggregates. Collective over its ranks, each of which gets all of them."""
    nodes, restrict = Aggregates.of(aggregation, fine.nodes.dimension), aggregation.restrict
    distinct = {id(run.laplacian): run.laplacian for run in fine.sets}
    laplacians = {key: aggregation.laplacian(laplacian) for key, laplacian in distinct.items()}

    def coarse_run(run: Run) -> Run:
        values = {name: restrict(value) if np.ndim(value) else value for name, value in run.values.items()}
        diffusion = np.atleast_1d(values["diffusion"] / run.diffusion_factor)
        laplacian = laplacians[id(run.laplacian)]
        coarse = replace(run, values=values, laplacian=laplacian, diffusion_in_cells=diffusion, diffusion_patches=1.0)
        return with_capacity(system, coarse, values["capacity"]) if np.ndim(values["capacity"]) else coarse

    def coarse_map(logged: LoggedMap) -> LoggedMap:
        density = np.zeros(len(fine.weight))
        density[logged.nodes] = logged.density
        return as_logged_map(restrict(density))

    given = restrict(fine.given_plan())
    return replace(
        fine,
        nodes=nodes,
        evaluator=None,
        sets=tuple(coefficients_of(system, coarse_run(run), horizon) for run in fine.sets),
        weight=restrict(fine.weight),
        caps=restrict(fine.caps) * (restrict(np.sign(fine.caps)) > _LEAST_OPEN),
        logged=tuple(map(coarse_map, fine.logged)),
        given_plan=lambda: given,
    )


def diffusing(laplacian: Laplacian, time: float) -> Propagator:
    """Give the operator that diffuses a rough field for this long, in place. Collective."""
    return Diffusion(laplacian, time, "auto", {}).propagator(time, time, is_rough=True)


def _weights_of_areas(system: System, domain: Domain, weight: Array) -> dict[str, Array]:
    """Give each of a system's areas, which are the first zones, an even weight with the objective's whole integral."""
    weights = {}
    for zone, name in enumerate(system.areas if isinstance(system, ModelSystem) else ()):
        inside = domain.node_means(1.0 * (domain.zone_of_cell == zone))
        weights[name] = inside * domain.integral(weight) / (domain.integral(inside) or 1)
    return weights


def _people(spec: FieldSpec, fields: Fields) -> Array:
    people = fields.outside_buffer("impact.people", spec, NOT_NEGATIVE)
    if (count := fields.domain.integral(people)) > _MOST_PEOPLE * fields.domain.measure:
        raise InputError(
            f'impact.people: comes to {count:.3g} people. Give a density its unit, as in "120 /ha", and counts from a '
            'file kind = "count".'
        )
    return people


def _wild_cost_density(system: ModelSystem, run: Run, horizon: float) -> Array:
    values = {**run.values, **values_at(horizon, run.modulation)}
    with np.errstate(all="ignore"):  # a model need not be finite at a share that its run does not meet
        wild, initial = (
            evaluate(system, "cost", values, system.settled(values, share))[0]
            for share in (0 * run.values["initial_infected"], run.values["initial_infected"])
        )
    return np.where(np.isfinite(wild), wild, np.nan_to_num(initial, posinf=0.0, neginf=0.0))


def _note_idle_barriers(run: Run, domain: Domain, barriers: Sequence[Barrier], notes: Notes) -> None:
    if idle := np.count_nonzero(~crosses_mesh(run.laplacian, domain.x, barriers)):
        notes.add(f"{idle} of the {len(barriers)} barrier line(s) cross no edge of the mesh, and have no effect.")

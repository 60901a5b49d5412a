"""A discretisation that each rank of a team holds whole, cut into strips of consecutive nodes, one for each rank."""

from dataclasses import replace
from typing import cast

import numpy as np

from wolbfem.core.mesh.nodes import Strip
from wolbfem.core.pde.equation import LoggedMap, Run
from wolbfem.core.pde.split.form_operator import LinearTerms
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.definition import Numerics
from wolbfem.problem.discretization import Discretization, make_scheme
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm


def in_strips(whole: Discretization, numerics: Numerics, team: Comm) -> tuple[Discretization, slice]:
    """Give this rank's strip of a discretisation by the split scheme, and its nodes. Collective.

    Neighbours are numbered alike, so few edges are cut.
    """
    fields = whole.fields
    size = fields.nodes.size
    own = slice(size * team.rank // team.size, size * (team.rank + 1) // team.size)
    laplacians = {id(run.laplacian): run.laplacian for run in whole.runs}
    laplacians = {key: laplacian.divided(team, own) for key, laplacian in laplacians.items()}
    views: dict[int, Array] = {}  # runs that share an array must still share it

    def part[T](value: T) -> T:
        if not isinstance(value, np.ndarray):
            return value
        return cast(T, views.setdefault(id(value), value[own]))

    def run_part(run: Coefficients) -> Coefficients:
        return replace(
            run,
            values={name: part(value) for name, value in run.values.items()},
            laplacian=laplacians[id(run.laplacian)],
            operator_weight=part(run.operator_weight),
            density_scale=part(run.density_scale),
        )

    def logged_part(logged: LoggedMap) -> LoggedMap:
        is_own = (own.start <= logged.nodes) & (logged.nodes < own.stop)
        return LoggedMap(logged.nodes[is_own] - own.start, logged.density[is_own])

    fields = replace(
        fields,
        nodes=Strip(fields.nodes, own, team),
        evaluator=None,
        weight=fields.weight[own],
        caps=fields.caps[:, own],
        logged=tuple(map(logged_part, fields.logged)),
    )
    runs, scheme = tuple(map(run_part, whole.runs)), whole.scheme
    terms: dict[Run, list[LinearTerms]] = {}
    assert isinstance(scheme, SplitScheme)
    for run, strip in zip(whole.runs, runs, strict=True) if whole.system.has_form_operator else ():
        terms[strip] = [LinearTerms(rows[own], load[own]) for rows, load in scheme.linear_terms(whole.system, run)]
    scheme = make_scheme(fields, replace(numerics, scheme="split"), whole.time_steps.step, terms)
    return replace(whole, fields=fields, runs=runs, scheme=scheme), own

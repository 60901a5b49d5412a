"""A result's fields as `dolfinx.fem.Function`s."""

import datetime
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np

from wolbfem.core.mesh.domain import Domain
from wolbfem.results.maps import COEFFICIENTS, FUNCTIONS, STATES, saved_frame
from wolbfem.results.shared_maps import SharedMaps
from wolbfem.scenario.calendar import days_from
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, suggestion
from wolbfem.support.parallel import on_root

_DECIMALS = 6  # of the dates in a message: a date that is copied from it must be accepted


def find_field(shared: SharedMaps, name: str, time: object, start: str | None) -> tuple[str, int | None]:
    """Its name in `Maps.nodal`, and its row if one is meant. `start` is the date of time 0."""
    known = {full.partition("/")[2] or full: full for full in reversed(shared.names) if not full.startswith(FUNCTIONS)}
    if name not in known:
        raise InputError(f"function: the result has no field {name!r}; {suggestion(str(name), reversed(known))}")
    full, days = known[name], _in_days(time, start)
    if full.startswith(STATES):
        return full, saved_frame(shared.times, days, "function")
    if full.startswith(COEFFICIENTS):
        if days is not None:
            raise InputError(f"function: {name!r} is saved once for all times; give no time")
        return full, None
    dates = np.round(shared.dates, _DECIMALS).tolist()
    if days is None:
        if full != "release" and len(dates) > 1:
            raise InputError(f"function: {name!r} needs a time, which is one of the dates {dates}")
        return full, None
    row = int(np.abs(shared.dates - days).argmin())
    if not abs(shared.dates[row] - days) <= 10.0**-_DECIMALS * max(1, shared.times[-1]):
        raise InputError(f"function: there is no release at time {days:g}; the dates are {dates}")
    return full, row


def as_function(shared: SharedMaps, domain: Domain, full_name: str, row: int | None) -> Any:
    """Collective. With no `row`, any rows are added up."""
    comm, name = domain.comm, full_name.partition("/")[2] or full_name
    quadratic = shared.maps.quadratic if shared.maps else None
    if full_name.startswith(STATES) and comm.bcast(quadratic is not None):
        return _quadratic(domain, name, (quadratic.points, quadratic.states[name][row]) if quadratic else None)
    whole = on_root(comm, lambda: np.atleast_2d(shared.nodal(full_name, row)).sum(axis=0))
    return domain.function(domain.nodes_from_root(whole), name)


def _quadratic(domain: Domain, name: str, stored: tuple[Array, Array] | None) -> Any:
    """Rank 0 has the `stored` points and values. Dofs are matched by place, as their numbers depend on the ranks."""
    from scipy.spatial import cKDTree

    space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 2))
    requests, answers = domain.comm.gather(space.tabulate_dof_coordinates()), None
    if requests and stored:
        tree = cKDTree(stored[0])
        answers = [stored[1][tree.query(points)[1]] for points in requests]
    function = dolfinx.fem.Function(space, name=name, dtype=np.float64)
    function.x.array[:] = domain.comm.scatter(answers)
    return function


def _in_days(time: object, start: str | None) -> float | None:
    if time is None or isinstance(time, Real):
        return None if time is None else float(time)
    if isinstance(time, datetime.date) and start:
        return days_from(datetime.date.fromisoformat(start), time)
    raise InputError(f"function: the time must be a number, or a datetime.date if there is a time.start, not {time!r}")

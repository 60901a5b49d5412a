"""A result's fields at a time, as `dolfinx.fem.Function`s and as arrays."""

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np

from wolbfem.core.mesh.domain import Domain
from wolbfem.results.maps import ADJOINTS, CONTROLS, STATES, frame_at, piece_at, public_names
from wolbfem.results.shared_maps import SharedMaps
from wolbfem.scenario.calendar import days_from
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, suggestion
from wolbfem.support.log import log
from wolbfem.support.parallel import on_root

_DECIMALS = 6  # of the dates in a message: a date that is copied from it must be accepted
_NOTABLE_ERROR = 0.01  # of a field's largest value: interpolation in time warns of an error above this


@dataclass(frozen=True)
class Field:
    """A field at one time, as a weighted sum of rows of a stored array."""

    name: str  # as the user knows it
    stored_name: str  # in `Maps.nodal`
    weights: dict[int, float] | None = None  # by row; None to add up all the rows that there are


def find_field(shared: SharedMaps, name: str, time: float | None) -> Field:
    """Find the rows that give a field at a time. Every rank comes to the same answer, or to the same error."""
    known = public_names(shared.names)
    if name not in known:
        raise InputError(f"function: the result has no field {name!r}; {suggestion(str(name), known)}")
    stored_name, weights = known[name], None
    if stored_name.startswith((STATES, ADJOINTS)):
        weights = _frame_weights(shared, time)
    elif stored_name.startswith(CONTROLS):
        weights = {_piece(shared.edges[stored_name.removeprefix(CONTROLS)], name, time): 1.0}
    elif stored_name in ("release", "switching"):
        if time is not None or stored_name == "switching":
            weights = {_date(shared, name, time): 1.0}
    elif time is not None:
        raise InputError(f"function: {name!r} is saved once for all times; give no time")
    return Field(name, stored_name, weights)


def fields_at(shared: SharedMaps, time: float | None) -> list[Field]:
    """Give all fields at a time, by default the horizon. The release is that of all dates together."""
    time = float(shared.times[-1]) if time is None else time
    return [
        find_field(shared, name, time if stored_name.startswith((STATES, ADJOINTS, CONTROLS)) else None)
        for name, stored_name in public_names(shared.names).items()
        if stored_name != "switching"
    ]


def nodal_values(shared: SharedMaps, field: Field) -> Array:
    """Give a field at all nodes, on rank 0 alone."""
    if field.weights is None:
        return np.asarray(np.atleast_2d(shared.nodal(field.stored_name)).sum(axis=0))
    if len(field.weights) > 1:
        _warn_of_interpolation(shared, field, field.weights)
    return np.asarray(sum(weight * shared.nodal(field.stored_name, row) for row, weight in field.weights.items()))


def as_function(shared: SharedMaps, domain: Domain, field: Field) -> Any:
    """Give a field as a Function on the domain. Collective."""
    values = on_root(domain.comm, lambda: nodal_values(shared, field))
    quadratic, stored = shared.maps.quadratic if shared.maps else None, None
    if not (field.stored_name.startswith(STATES) and domain.comm.bcast(quadratic is not None)):
        return domain.function(domain.nodes_from_root(values), field.name)
    if quadratic and field.weights:
        frames = quadratic.states[field.name][list(field.weights)]
        stored = quadratic.points, np.array(list(field.weights.values())) @ frames
    return _quadratic(domain, field.name, stored)


def _frame_weights(shared: SharedMaps, time: float | None) -> dict[int, float]:
    """Give the saved state at a time, or else the two around it, unless a release makes the state jump between them."""
    times = shared.times
    if (frame := frame_at(times, time)) is not None:
        return {frame: 1.0}
    assert time is not None
    missing = f"function: no state was saved at time {time:g}; the times are {np.round(times, 4).tolist()}"
    if not times[0] < time < times[-1]:
        raise InputError(missing)
    after = int(np.searchsorted(times, time))
    start, end = times[after - 1 : after + 1]
    if np.any((start < shared.dates) & (shared.dates <= end)):
        raise InputError(f"{missing}. A release makes it jump between the nearest two; raise time.frames.")
    share = (time - start) / (end - start)
    return {after - 1: 1 - share, after: share}


def _warn_of_interpolation(shared: SharedMaps, field: Field, weights: dict[int, float]) -> None:
    """Estimate the error of the line through two frames by the parabola through a third, and warn if it is notable."""
    (first, second), times = weights, shared.times
    time = sum(weight * times[frame] for frame, weight in weights.items())
    before, after = (shared.nodal(field.stored_name, frame) for frame in weights)
    slope, errors = (after - before) / (times[second] - times[first]), []
    for third in {first - 1, second + 1} & set(range(len(times))):
        other_slope = (shared.nodal(field.stored_name, third) - before) / (times[third] - times[first])
        bend = np.abs(other_slope - slope).max() / abs(times[third] - times[second])
        errors.append(bend * (time - times[first]) * (times[second] - time))
    # The lesser estimate counts, since the other may span a release.
    error, size = min(errors, default=np.abs(after - before).max()), np.abs([before, after]).max()
    if error > _NOTABLE_ERROR * size:
        log.warning(
            f"{field.name!r} at time {time:g} is interpolated between the saved times {times[first]:g} and "
            f"{times[second]:g}, and may be off by {error / size:.0%} of its largest value. Raise time.frames."
        )


def _piece(edges: Array, name: str, time: float | None) -> int:
    if time is None and len(edges) == 2:
        return 0
    if time is None or not edges[0] <= round(time, _DECIMALS) <= edges[-1] + 10.0**-_DECIMALS:
        raise InputError(f"function: the control {name!r} needs a time from {edges[0]:g} to {edges[-1]:g}")
    return piece_at(edges, time)


def _date(shared: SharedMaps, name: str, time: float | None) -> int:
    dates = np.round(shared.dates, _DECIMALS).tolist()
    if time is None:
        if len(dates) > 1:
            raise InputError(f"function: {name!r} needs a time, which is one of the dates {dates}")
        return 0
    row = int(np.abs(shared.dates - time).argmin())
    if not abs(shared.dates[row] - time) <= 10.0**-_DECIMALS * max(1, shared.times[-1]):
        raise InputError(f"function: there is no release at time {time:g}; the dates are {dates}")
    return row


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


def in_days(time: object, start: str | None) -> float | None:
    """Give a user's time or date as a number. `start` is the date of time 0."""
    if time is None or isinstance(time, Real):
        return None if time is None else float(time)
    if isinstance(time, datetime.date) and start:
        return days_from(datetime.date.fromisoformat(start), time)
    raise InputError(f"function: the time must be a number, or a datetime.date if there is a time.start, not {time!r}")

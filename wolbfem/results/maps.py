"""A result's fields on a mesh."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.interpolation import interpolation
from wolbfem.results.raster import Raster
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

_PIXELS = 720  # along a picture's longer side: sharp on a page, and small enough to embed dozens
_PIXELS_ACROSS, _MOST_PIXELS = 40, 4000  # a thin domain gets more, so that its shorter side still shows
_FAR = 10  # in the domain's diameters: a point farther off is in other units, or in another town
_SAME_TIME = 1e-3  # of the horizon: a state is saved at the end of a step, which is seldom a round time
_ROUNDING = 1e-9  # of the horizon: a time that is this near to the edge of a piece lies on it
# How the stored name of each kind of field begins.
STATES, ADJOINTS, CONTROLS, SUPPORTS = "states/", "adjoints/", "controls/", "supports/"
COEFFICIENTS, FUNCTIONS, EXPECTED = "ground/", "functions/", "expected/"
_GROUPS = {
    "states": STATES,
    "adjoints": ADJOINTS,
    "coefficients": COEFFICIENTS,
    "functions": FUNCTIONS,
    "expected": EXPECTED,
}


@dataclass(frozen=True)
class Place:
    """Where on Earth a town's mesh lies."""

    crs: str  # as WKT
    names: tuple[str, ...]
    areas: tuple[bytes, ...]  # as WKB, one for each name
    water: bytes | None = None  # as WKB

    def taking(self, crs: Any, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Turn a function of this place's coordinates into one of those of `crs`, if there is one."""

        @functools.wraps(function)  # restart files know it by its name
        def at(x: Array) -> Array:
            import pyproj

            to_ours = pyproj.Transformer.from_crs(crs, self.crs, always_xy=True)
            return function(np.array([*to_ours.transform(x[0], x[1]), x[2]]))

        return at if crs else function


@dataclass(frozen=True)
class QuadraticStates:
    """The saved states at the dofs of elements of degree 2."""

    points: Array  # (dofs, 3)
    states: dict[str, Array]  # each (times, dofs)


@dataclass(frozen=True)
class ControlMap:
    """A control, which is constant in time on each of its pieces."""

    edges: Array  # the times at which the pieces begin, and then the horizon
    values: Array  # (pieces, nodes), with 0 outside the support
    support: Array  # 1 at the nodes where the control acts, and 0 at the others

    def mean_over_time(self) -> "ControlMap":
        """Give the control with one piece that has the same total at each node."""
        ends = self.edges[[0, -1]]
        return ControlMap(ends, piece_means(self.edges, ends) @ self.values, self.support)


@dataclass(frozen=True)
class Maps:
    """The fields of a result at the nodes of its mesh. A PDE without a release has no dates, and no rows of release."""

    mesh: CellMesh
    dates: Array
    release: Array  # (dates, nodes)
    times: Array
    states: dict[str, Array]  # each (times, nodes); the first of a Model is "infected"
    coefficients: dict[str, Array]  # weight, capacity, allowed; and, where they apply, max_density, logged, chance
    functions: dict[str, Array]  # fields that were given as Python functions, by their place in the scenario
    switching: Array | None = None
    place: Place | None = None
    barriers: tuple[Array, ...] = ()  # polylines, each (vertices, 2), in the mesh's coordinates
    streets: tuple[Array, ...] = ()  # likewise; they are only drawn
    quadratic: QuadraticStates | None = None
    is_sample: bool = False  # of a large result, on a coarser mesh: only to be drawn
    # Of the plan as it is carried out: "infected" is the mean over the draws or the parameter sets, at the times of the
    # table `expected_spread`. Where they apply, also its "chance", and a town's rounded "release".
    expected: dict[str, Array] = field(default_factory=dict)
    controls: dict[str, ControlMap] = field(default_factory=dict)  # all but the release
    adjoints: dict[str, Array] = field(default_factory=dict)  # by the name of the state, each (times, nodes)

    @property
    def nodal(self) -> dict[str, Array]:
        """Every array whose last axis is the nodes, by the name under which it is stored."""
        by_date = {"release": self.release, "switching": self.switching}
        named = {name: values for name, values in by_date.items() if values is not None and self.has_release}
        for name, control in self.controls.items():
            named |= {CONTROLS + name: control.values, SUPPORTS + name: control.support}
        for group, prefix in _GROUPS.items():
            named |= {prefix + name: values for name, values in getattr(self, group).items()}
        return named

    @property
    def has_release(self) -> bool:
        return len(self.dates) > 0

    @property
    def edges(self) -> dict[str, Array]:
        """The edges of each control's pieces in time."""
        return {name: control.edges for name, control in self.controls.items()}

    def on_mesh(self, mesh: CellMesh, nodal: Mapping[str, Array]) -> "Maps":
        """Give these maps with another mesh, and other arrays in place of `self.nodal`."""
        return replace(self, **from_nodal(mesh, nodal, self.edges))

    def overview(self) -> "Maps":
        """Give only what a sweep draws: the whole release, each control's mean, and the first state at the horizon."""
        name, frames = next(iter(self.states.items()))
        expected = {"infected": self.expected["infected"][-1:].copy()} if self.expected else {}
        if "release" in self.expected:
            expected["release"] = self.expected["release"].sum(axis=0, keepdims=True)
        return replace(
            self,
            dates=self.dates[:1],
            release=self.release.sum(axis=0, keepdims=True),
            times=self.times[-1:],
            states={name: frames[-1:].copy()},
            controls={name: control.mean_over_time() for name, control in self.controls.items()},
            expected=expected,
            adjoints={},
            functions={},
            switching=None,
            quadratic=None,
        )

    @cached_property
    def raster(self) -> Raster:
        """For the pictures of a flat 2D mesh."""
        shorter, longer = sorted(np.ptp(self.mesh.points[:, :2], axis=0))
        return Raster.of(self.mesh, float(np.clip(shorter / _PIXELS_ACROSS, longer / _MOST_PIXELS, longer / _PIXELS)))

    def frames_spread_evenly(self, most: int) -> list[int]:
        """Give the numbers of all saved times; or, if they are too many, of those nearest to even steps."""
        if len(self.times) <= most:
            return list(range(len(self.times)))
        wanted = np.linspace(self.times[0], self.times[-1], most)
        return list(np.unique(np.abs(self.times - wanted[:, None]).argmin(axis=1)).tolist())

    def function(self, values: Array, crs: Any = None, key: str = "") -> Callable[[Array], Array]:
        """Give a nodal field, or rows of them, as a function of position, in the coordinates of `crs` for a town."""

        def at(x: Array) -> Array:
            refuse_far_points(x, self.mesh.points, key)
            return np.asarray(interpolation(self.mesh, x) @ values.T).T.clip(values.min(), values.max())

        return self.place.taking(crs, at) if self.place else at


def from_nodal(mesh: CellMesh, nodal: Mapping[str, Array], edges: Mapping[str, Array]) -> dict[str, Any]:
    """Give the attributes of Maps that depend on the mesh, from arrays under the names of `Maps.nodal`."""
    controls = {
        name: ControlMap(edges[name], values, nodal[SUPPORTS + name])
        for name, values in named_under(CONTROLS, nodal).items()
    }
    return {
        "mesh": mesh,
        "release": nodal.get("release", np.empty((0, len(mesh.points)))),
        "switching": nodal.get("switching"),
        "controls": controls,
        **{group: named_under(prefix, nodal) for group, prefix in _GROUPS.items()},
    }


def named_under(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def public_names(stored_names: Iterable[str]) -> dict[str, str]:
    """Map the names that users know fields by to those in `Maps.nodal`. Of two with one name, the earlier counts."""
    public = {ADJOINTS: "adjoint.", SUPPORTS: "support."}
    names: dict[str, str] = {}
    for stored_name in stored_names:
        group, slash, name = stored_name.partition("/")
        if group + slash != FUNCTIONS:
            names.setdefault(public.get(group + slash, "") + (name or group), stored_name)
    return names


def frame_at(times: Array, time: float | None) -> int | None:
    """Give the number of the state that was saved at this time, by default the horizon, if there is one."""
    frame = len(times) - 1 if time is None else int(np.abs(times - time).argmin())
    return frame if time is None or abs(times[frame] - time) <= _SAME_TIME * times[-1] else None


def saved_frame(times: Array, time: float | None, key: str) -> int:
    """Do as `frame_at` does, but blame the scenario's `key` for a time at which no state was saved."""
    if (frame := frame_at(times, time)) is None:
        raise InputError(f"{key}: no state was saved at time {time:g}; the times are {np.round(times, 4).tolist()}")
    return frame


def piece_at(edges: Array, time: float) -> int:
    """Give the number of the piece that holds at a time: on an edge the later one, and at the horizon the last."""
    return int(np.searchsorted(edges[1:-1], time + _ROUNDING * edges[-1]))


def piece_means(edges: Array, new_edges: Array) -> Array:
    """Give the matrix that takes values on some pieces to their means on others. Past its end, a control is 0."""
    overlaps = np.minimum(edges[1:], new_edges[1:, None]) - np.maximum(edges[:-1], new_edges[:-1, None])
    return np.asarray(overlaps.clip(min=0) / np.diff(new_edges)[:, None])


def refuse_far_points(x: Array, mesh_points: Array, key: str) -> None:
    low, high = mesh_points.min(axis=0), mesh_points.max(axis=0)
    if np.any(np.maximum(low - x.T, x.T - high) > _FAR * np.linalg.norm(high - low)):
        raise InputError(f"{key}: the earlier result is for a domain far from this one")

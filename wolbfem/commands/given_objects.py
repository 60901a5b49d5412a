"""The Python objects in a scenario: functions, and a user's DOLFINx mesh, tags and Functions."""

from collections.abc import Iterator
from typing import Any

from wolbfem.core.mesh.functions import FunctionField, as_field, is_function
from wolbfem.results.objects import with_leaves
from wolbfem.scenario.scenario import Scenario, tables_of
from wolbfem.scenario.schema import Settings
from wolbfem.support.errors import InputError


def objects_in(settings: Settings) -> dict[str, Any]:
    """By their places, such as "release.density.0"."""
    return {place: leaf for place, leaf in _leaves(tables_of(settings), "") if is_object(leaf)}


def is_object(value: object) -> bool:
    return callable(value) or hasattr(value, "topology")  # as a mesh and its tags have


def with_plain_functions(scenario: Scenario) -> Scenario:
    """Each DOLFINx Function becomes a function of points, which a rank can evaluate alone. Collective over their
    meshes, if there are any.
    """
    if not any(map(is_function, objects_in(scenario._settings).values())):
        return scenario
    return scenario.replace(plain_functions(scenario._tables()))


def plain_functions(tables: dict[str, Any]) -> dict[str, Any]:
    fields: dict[int, FunctionField] = {}

    def plain(place: str, value: Any) -> Any:
        if not is_function(value):
            return value
        if place.endswith(".season"):
            raise InputError(f"{place}: is a function of time, and cannot be a DOLFINx Function")
        try:
            if id(value) not in fields:
                fields[id(value)] = as_field(value)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        return fields[id(value)]

    return dict(with_leaves(tables, plain))


def _leaves(node: Any, place: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(node, dict | list):
        yield place, node
        return
    for key, inner in node.items() if isinstance(node, dict) else enumerate(node):
        yield from _leaves(inner, f"{place}.{key}".lstrip("."))

"""What the tags of OpenStreetMap say of a road or a stream: whether it lies on the ground, and whether it is a line."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import shapely

from wolbfem.support.arrays import Mask
from wolbfem.towns.gis.areas import valid_area
from wolbfem.towns.gis.features import Features, folded, values_in

_NO = {"", "no", "n", "f", "false", "0", "none", "null", "nan"}
# Each tag has the values that count. None stands for any but a no.
_Tags = dict[str, set[str] | None]
_UNDERGROUND: _Tags = {"tunnel": None, "is_tunnel": None, "culvert": None, "location": {"underground"}}
_RAISED: _Tags = {"bridge": None, "is_bridge": None, "location": {"overground", "overhead"}}
_LINEAR: _Tags = {"highway": None, "railway": None, "barrier": None, "waterway": {"canal", "ditch", "drain", "stream"}}
_AREAS: _Tags = {"area": {"yes"}, "natural": None}
_BUNDLES = ("other_tags", "tags")  # attributes in which exporters put the tags that have no column
_WIDEST_STRIP = 100.0  # metres: no road is wider, with its verges


def above_ground(features: Features, key: str, selected_by: Collection[str]) -> Features:
    """The features without tunnels and culverts, over which mosquitoes fly, unless they were selected by those tags."""
    is_underground = _tagged(features, _without(_UNDERGROUND, selected_by))
    if not is_underground.any():
        return features
    return features.where(~is_underground).with_notes(
        f"{key}: {is_underground.sum()} feature(s) are tagged as a tunnel or a culvert, and were left out, since "
        f"mosquitoes fly over them. To keep them, name that tag in {key}.select."
    )


def notes_on_bridges(features: Features, key: str, selected_by: Collection[str]) -> list[str]:
    """Bridges are kept, since a tag does not tell a short span from a viaduct with open land beneath."""
    count = _tagged(features, _without(_RAISED, selected_by)).sum()
    note = (
        f"{key}: {count} feature(s) are tagged as a bridge, and count like the rest. If mosquitoes pass under them, "
        f"leave them out with {key}.exclude."
    )
    return [note] if count else []


def with_rings_as_lines(features: Features, key: str) -> Features:
    """Exporters write a closed road as a polygon. One too wide to be the road's own surface becomes a line again."""
    shapes = features.shapes.copy()
    is_wide = np.array([_is_wide(shape) for shape in shapes], dtype=bool)
    is_ring = is_wide & _tagged(features, _LINEAR) & ~_tagged(features, _AREAS)
    shapes[is_ring] = shapely.boundary(shapes[is_ring])
    notes = []
    if rings := is_ring.sum():
        notes.append(f"{key}: {rings} polygon(s) are tagged as a road or the like, and were read as closed lines.")
    if areas := (is_wide & ~is_ring).sum():
        notes.append(
            f"{key}: {areas} polygon(s) are over {_WIDEST_STRIP:g} m wide, and were read as areas, as a lake would be. "
            "If one is a ring road, save it as a line."
        )
    return replace(features, shapes=shapes).with_notes(*notes)


def _is_wide(shape: shapely.Geometry) -> bool:
    return "Polygon" in shape.geom_type and not valid_area(shape).buffer(-_WIDEST_STRIP / 2).is_empty


def _without(tags: _Tags, names: Collection[str]) -> _Tags:
    return {tag: values for tag, values in tags.items() if tag not in map(folded, names)}


def _tagged(features: Features, tags: _Tags) -> Mask:
    """Which features have any of the tags. A merged stretch has one only if all its values agree."""
    found = np.zeros(len(features.shapes), dtype=bool)
    for name, column in features.attributes.items():
        for tag, wanted in tags.items():
            if folded(name) in _BUNDLES:
                pattern = re.compile(rf"""["']{tag}["']\s*(?:=>|:)\s*["']([^"']*)""")
                entries = [pattern.findall(str(bundle)) for bundle in column]
            elif folded(name) == tag:
                entries = [values_in(entry) for entry in column]
            else:
                continue
            found |= np.array([_all_count(values, wanted) for values in entries], dtype=bool)
    return found


def _all_count(values: list[str], wanted: set[str] | None) -> bool:
    given = set(map(folded, values))
    return bool(given) and (given <= wanted if wanted else given.isdisjoint(_NO))

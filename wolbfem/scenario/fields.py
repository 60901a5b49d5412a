"""Fields: quantities that may vary from place to place, and the ways of giving one."""

import datetime as dt
import functools
import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, ValidationInfo

from wolbfem.scenario import values as v
from wolbfem.scenario.calendar import is_date, read_date
from wolbfem.scenario.formula import COORDINATES, Formula
from wolbfem.scenario.section import Section, canonical, read_section
from wolbfem.scenario.units import Powers
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")


class GisFile(Section):
    """A GIS file, and which of its features to take."""

    file: v.File
    layer: str | None = None
    select: v.Selection = Field(default_factory=dict)
    exclude: v.Selection = Field(default_factory=dict)
    crs: str | None = None  # for a file that states none

    @classmethod
    def named_in(cls, section: Section, **changes: Any) -> "GisFile":
        """Give the file of a section that has these keys among its own, such as [domain] or [[barrier]]."""
        return cls.model_construct(**{name: value for name, value in section if name in cls.model_fields} | changes)


def as_gis_file(value: Path | GisFile) -> GisFile:
    return value if isinstance(value, GisFile) else GisFile.model_construct(file=value)


GisSource = Annotated[Path | GisFile, v.path_or(GisFile)]


class DataFile(Section):
    """A GeoTIFF, an attribute of the polygons in a GIS file, or a column of a table of neighbourhoods."""

    file: v.File | None = None  # by default the domain's own file
    attribute: str | None = None
    layer: str | None = None
    select: v.Selection = Field(default_factory=dict)
    exclude: v.Selection = Field(default_factory=dict)
    crs: str | None = None
    band: Annotated[int, v.whole(1)] = 1
    kind: Annotated[str, v.choice("density", "count")] = "density"
    factor: Annotated[float, v.number(v.POSITIVE, None)] = 1.0
    missing: Annotated[float | None, v.number(v.NOT_NEGATIVE, None)] = None

    @property
    def is_table(self) -> bool:
        return self.file is not None and self.file.suffix.lower() in _TABLE_SUFFIXES


def _read_saved_time(value: Any, info: ValidationInfo) -> float:
    """Read the time of a saved state. A date counts in that result's calendar, which may have begun earlier."""
    context = v.context_of(info)
    start = context.start
    if is_date(value):
        try:
            summary = json.loads((info.data["result"] / "summary.json").read_bytes())
            saved_start = summary["given"]["time"].get("start")
            start = dt.date.fromisoformat(saved_start) if saved_start else start
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            start = read_date(value, context.date_order).date()  # any will do: opening the result names its fault
    return v.read_time(value, v.NOT_NEGATIVE, info, start)


class StoredField(Section):
    """The release, or the infected share at some time, of a saved result."""

    result: v.File
    time: Annotated[float | None, PlainValidator(_read_saved_time)] = None


@dataclass(frozen=True)
class Regions:
    """Values by the name or number of a mesh region. The name "default" covers the rest."""

    values: dict[str, float]


FieldSpec = float | Formula | Regions | DataFile | StoredField | Callable[[Array], ArrayLike]


def depends_on_time(spec: object) -> bool:
    """Tell whether a control's field is a formula that holds `t`, or a function f(t, x)."""
    if isinstance(spec, Formula):
        return "t" in spec.program
    try:
        inspect.signature(spec).bind("x")  # type: ignore[arg-type]
    except TypeError:
        return callable(spec)
    except ValueError:  # a function that shows no signature
        pass
    return False


def at_time(spec: Any, time: float) -> FieldSpec:
    """Give a field that depends on the time as it is at one time."""
    return spec.fixing("t", time) if isinstance(spec, Formula) else functools.partial(spec, time)


def field(allowed: v.Range, powers: Powers | None, variables: tuple[str, ...] = COORDINATES) -> PlainValidator:
    def read(value: Any, info: ValidationInfo) -> FieldSpec:
        names_a_file = isinstance(value, str) and value.rstrip().lower().endswith((".tif", ".tiff", *_TABLE_SUFFIXES))
        if isinstance(value, Path) or names_a_file:
            value = {"file": value}
        if isinstance(value, Mapping):
            return _read_table(value, allowed, powers, info)
        if isinstance(value, str):
            value = v.read_text_value(value, v.context_of(info).nesting, variables)
        return value if callable(value) else v.read_number(value, allowed, powers, info)

    return PlainValidator(read)


def field_or_list(allowed: v.Range, powers: Powers | None) -> PlainValidator:
    """Read one field, or a list of them into a tuple. A list of one stands for its field."""

    def read(value: Any, info: ValidationInfo) -> FieldSpec | tuple[FieldSpec, ...]:
        specs = tuple(field(allowed, powers).func(each, info) for each in v.listed(value))  # type: ignore[call-arg]
        if not specs:
            raise InputError("the list is empty")
        return specs if len(specs) > 1 else specs[0]

    return PlainValidator(read)


def _read_table(table: Mapping[Any, Any], allowed: v.Range, powers: Powers | None, info: ValidationInfo) -> FieldSpec:
    keys = set(map(canonical, table))
    if not keys & {"result", "file", "attribute"}:
        if not table:
            raise InputError("the table is empty")
        return Regions({str(name): _region_value(name, table[name], allowed, powers, info) for name in table})
    if "result" in keys:
        return read_section(StoredField, table, info)
    data = read_section(DataFile, table, info)
    return data.model_copy(update={"kind": "count"}) if data.is_table and "kind" not in keys else data


def _region_value(name: str, value: object, allowed: v.Range, powers: Powers | None, info: ValidationInfo) -> float:
    try:
        return v.read_number(value, allowed, powers, info)
    except InputError as error:
        raise InputError(f"region {name!r}: {error}") from None

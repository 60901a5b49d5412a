"""The kinds of value that a scenario key can hold, each read from the forms in which people type it."""

import datetime as dt
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from wolbfem.scenario.calendar import days_from, is_date, read_date
from wolbfem.scenario.formula import COORDINATES, DECIMAL_COMMA, DEFAULT_NESTING, Formula
from wolbfem.scenario.section import Section, canonical, read_section
from wolbfem.scenario.units import Powers, Quantity, convert, dimension_fault, parse_quantity, written
from wolbfem.support.errors import InputError, suggestion

PLAIN, LENGTH, TIME, RATE, DIFFUSIVITY = (0, 0), (1, 0), (0, 1), (0, -1), (2, -1)
NEEDS_START = "needs time.start, the date of time 0"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")  # as a formula it would be a subtraction
_NUMBER_WITH_COMMA = re.compile(r"[-+]?[\d.]*\d,\d[\d.,]*[^()]*")
_LONGEST_NUMBER = 200  # characters; on a long formula that pattern would be slow
_MAGNITUDE = 1e30  # squares and products of such numbers stay finite


@dataclass(frozen=True)
class Context:
    """What the reading of one value needs to know from the rest of the scenario."""

    folder: Path  # that paths are relative to
    nesting: int = DEFAULT_NESTING
    start: dt.date | None = None
    date_order: str | None = None
    may_be_plain: bool = False  # whether the model may be a plain PDE, to which a built-in parameter's name is its own


def context_of(info: ValidationInfo) -> Context:
    return cast(Context, info.context)


@dataclass(frozen=True)
class Range:
    """The numbers that a key accepts."""

    wording: str
    holds: Callable[[Any], Any]  # works on arrays too


ANY_SIGN = Range("a finite number", np.isfinite)
POSITIVE = Range("greater than 0", lambda v: v > 0)
NOT_NEGATIVE = Range("0 or more", lambda v: v >= 0)
SHARE = Range("between 0 and 1", lambda v: (v >= 0) & (v <= 1))
BELOW_ONE = Range("at least 0 and less than 1", lambda v: (v >= 0) & (v < 1))
UP_TO_ONE = Range("greater than 0 and at most 1", lambda v: (v > 0) & (v <= 1))
INNER_SHARE = Range("greater than 0 and less than 1", lambda v: (v > 0) & (v < 1))


def read_text_value(text: str, max_nesting: int, variables: tuple[str, ...] = COORDINATES) -> float | Formula:
    """Read text as a number, a quantity or a formula."""
    text = text.strip().replace("−", "-")
    if _ISO_DATE.fullmatch(text):
        raise InputError(f"expected a number, not the date {text}")
    if _NUMBER_WITH_COMMA.fullmatch(text[:_LONGEST_NUMBER]):
        raise InputError(f"{text[:40]!r}: {DECIMAL_COMMA}. A list goes in [brackets].")
    try:
        return float(text)
    except ValueError:
        pass
    if (quantity := parse_quantity(text)) is not None:
        return quantity
    formula = Formula.parse(text, max_nesting, variables)
    return float(formula(np.zeros((3, 1)))[0]) if formula.is_constant else formula


def read_number(value: object, allowed: Range, powers: Powers | None, info: ValidationInfo) -> float:
    """Read a number or a quantity. `powers` is None for a density, whose dimension depends on the domain's."""
    if powers == TIME and is_date(value):
        raise InputError(f'expected a length of time such as "2 weeks", not the date {value}')
    if isinstance(value, str):
        value = read_text_value(value, context_of(info).nesting)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        text = value.text if isinstance(value, Formula) else str(value)
        raise InputError(f"expected a number, not {text[:60]!r}")
    if not -_MAGNITUDE <= cast(float, value) <= _MAGNITUDE:
        raise InputError(f"must be a finite number, no larger than {_MAGNITUDE:g}")
    number = value if isinstance(value, Quantity) else float(value)
    if powers and (fault := dimension_fault(number, powers)):
        raise InputError(fault)
    if not allowed.holds(number):
        raise InputError(f"must be {allowed.wording}, not {written(number)}")
    if not allowed.holds(0.0) and number < 1 / _MAGNITUDE:
        raise InputError(f"must be at least {1 / _MAGNITUDE:g}")
    return number


def read_time(value: object, allowed: Range, info: ValidationInfo, start: dt.date | None) -> float:
    """Read a point in time: a number, a quantity, or a date, which becomes the days from `start`."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if not is_date(value):
        return read_number(value, allowed, TIME, info)
    text = value.isoformat() if isinstance(value, dt.date) else str(value).strip()
    date = read_date(value, context_of(info).date_order)
    if start is None:
        raise InputError(f"the date {text} {NEEDS_START}")
    days = days_from(start, date)
    if not allowed.holds(days):
        raise InputError(f"the date {text} is {'before' if days < 0 else 'not after'} the start, time.start = {start}")
    return Quantity(days, text, TIME)


def point_in_time(allowed: Range) -> PlainValidator:
    return PlainValidator(lambda value, info: read_time(value, allowed, info, context_of(info).start))


def number(allowed: Range, powers: Powers | None = PLAIN) -> PlainValidator:
    return PlainValidator(lambda value, info: read_number(value, allowed, powers, info))


def whole(least: int, most: float = math.inf) -> PlainValidator:
    wording = f"a whole number from {least}" + (f" to {most:,}" if most < math.inf else " up")
    allowed = Range(wording, lambda v: least <= v <= most and v % 1 == 0)
    return PlainValidator(lambda value, info: int(read_number(value, allowed, PLAIN, info)))


def resource(unit: str) -> PlainValidator:
    def read(value: object, info: ValidationInfo) -> float:
        has_unit = isinstance(value, str) and value.strip()[-1:].isalpha()
        return read_number(convert(str(value), unit) if has_unit else value, POSITIVE, PLAIN, info)

    return PlainValidator(read)


def choice(*options: str) -> PlainValidator:
    def read(value: object) -> str:
        for option in options:
            if canonical(option) == canonical(value):
                return option
        raise InputError(f"unknown choice {str(value)[:40]!r}; {suggestion(str(value).lower(), options)}")

    return PlainValidator(read)


def listed(value: object) -> tuple[Any, ...]:
    """Give a list as a tuple. A lone value stands for a list of one."""
    if isinstance(value, np.ndarray):
        is_dates = np.issubdtype(value.dtype, np.datetime64)  # in nanoseconds they would turn into integers
        value = value.astype("datetime64[s]").tolist() if is_dates else value.tolist()
    return tuple(value) if isinstance(value, Sequence) and not isinstance(value, str) else (value,)


def read_path(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError("expected the name of a file, in quotes")
    name = os.fspath(value).strip()
    if not name or re.search(r"[\x00-\x1f]", name):
        raise InputError(f"{name[:80]!r} is no file name; write folders with /, since \\ begins an escape")
    name = os.path.expanduser(name.replace("\\", "/"))
    return Path(os.path.abspath(context_of(info).folder / name))


def path_or(kind: type[Section]) -> PlainValidator:
    """Make a validator for a file that is named by its path alone, or by a table of this kind."""

    def read(value: Any, info: ValidationInfo) -> Path | Section:
        if isinstance(value, kind):
            return value
        return read_section(kind, value, info) if isinstance(value, Mapping) else read_path(value, info)

    return PlainValidator(read)


def _read_selection(value: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(value, Mapping):
        raise InputError('expected a table such as { name = "Lagoa" }')
    return {str(attribute): tuple(map(str, listed(wanted))) for attribute, wanted in value.items()}


def _read_parts(value: object) -> tuple[str, ...]:
    names = listed(value)
    if not names or not all(isinstance(name, str | numbers.Integral) and not isinstance(name, bool) for name in names):
        raise InputError("expected the name or number of a boundary or a region, or a list of them")
    return tuple(str(name).strip() for name in names)


def _read_start(value: object, info: ValidationInfo) -> dt.date:
    start = read_date(value, context_of(info).date_order)
    if start.time() != dt.time():
        raise InputError("must be a date with no time of day")
    return start.date()


def _read_constants(value: object, info: ValidationInfo) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise InputError("expected a table such as { width = 5 }")
    constants = {}
    for name, given in value.items():
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", str(name)):
            raise InputError(f"{str(name)[:40]!r} is no name of a variable in a .geo script")
        try:
            if given is not None:
                constants[name] = read_number(given, ANY_SIGN, PLAIN, info)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return constants


def _read_line(value: object, info: ValidationInfo) -> tuple[tuple[float, ...], ...]:
    points = [listed(point) for point in listed(value)]
    if len(points) < 2 or any(len(point) != 2 for point in points):
        raise InputError("expected two points or more, as in [[0, 0], [10, 5]]")
    line = tuple(tuple(read_number(x, ANY_SIGN, LENGTH, info) for x in point) for point in points)
    if len(set(line)) == 1:
        raise InputError("has no length, since its points are all the same")
    return line


def dolfinx_object(kind: str, *attributes: str) -> PlainValidator:
    """Make a validator that knows an object by its attributes, so that reading a scenario need not import DOLFINx."""

    def read(value: object) -> object:
        if not all(hasattr(value, name) for name in attributes):
            raise InputError(f"expected a {kind}, given from Python, not {type(value).__name__}; see domain.file")
        return value

    return PlainValidator(read)


Start = Annotated[dt.date, PlainValidator(_read_start)]
Constants = Annotated[dict[str, float], PlainValidator(_read_constants)]
Line = Annotated[tuple[tuple[float, float], ...], PlainValidator(_read_line)]
Parts = Annotated[tuple[str, ...], PlainValidator(_read_parts)]
Listed = BeforeValidator(listed)
File = Annotated[Path, PlainValidator(read_path)]
Selection = Annotated[dict[str, tuple[str, ...]], PlainValidator(_read_selection)]

"""The ranges in which a user states what is not known about a parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from wolbfem.scenario import values as v
from wolbfem.scenario.section import Section, read_section
from wolbfem.scenario.units import Powers, Quantity, written
from wolbfem.support.errors import InputError

# These are logit-normal. The other built-in parameters are log-normal.
SHARE_PARAMETERS = ("survival", "incompatibility", "fecundity_cost", "transmission")

_ABOVE_ONE = v.Range("greater than 1", lambda value: value > 1)


@dataclass(frozen=True)
class Interval:
    """The 5% and 95% points of a parameter."""

    low: float
    high: float


@dataclass(frozen=True)
class Factor:
    """The value under [model], times 1/factor to factor: everywhere alike, or in patches of the size `length`.

    Patches may lie around a value that has a `range` of its own, for the whole domain.
    """

    factor: float
    length: float | None = None
    range: "Interval | Factor | None" = None


class _FactorTable(Section):
    factor: Annotated[float, v.number(_ABOVE_ONE)]
    length: Annotated[float, v.number(v.POSITIVE, v.LENGTH)] | None = None
    range: Any = None


def range_of_whole(stated: Interval | Factor | None) -> Interval | Factor | None:
    """Give the part of what is stated that holds everywhere alike. Patches alone have none."""
    return stated.range if isinstance(stated, Factor) and stated.length else stated


def share_range() -> PlainValidator:
    def read(value: Any, info: ValidationInfo) -> Interval:
        if isinstance(value, Mapping | Factor):
            raise InputError("a share takes no factor; give its 5% and 95% points as [low, high]")
        return _read_interval(value, v.INNER_SHARE, v.PLAIN, info)

    return PlainValidator(read)


def parameter_range(allowed: v.Range, powers: Powers | None, *, is_field: bool) -> PlainValidator:
    def read(value: Any, info: ValidationInfo) -> Interval | Factor:
        if isinstance(value, Factor):
            value = vars(value)
        if not isinstance(value, Mapping):
            return _read_interval(value, allowed, powers, info)
        table = read_section(_FactorTable, value, info)
        if table.length and not is_field:
            raise InputError("length: this parameter is the same everywhere, so it cannot vary in patches")
        if table.range is None:
            return Factor(table.factor, table.length)
        if not table.length:
            raise InputError("length: is required beside a range, since the factor is then that of the patches")
        try:
            whole = read(table.range, info)
        except InputError as error:
            raise InputError(f"range: {error}") from None
        if isinstance(whole, Factor) and whole.length:
            raise InputError("range: holds for the whole domain, so it takes no length")
        return Factor(table.factor, table.length, whole)

    return PlainValidator(read)


def _read_interval(value: Any, allowed: v.Range, powers: Powers | None, info: ValidationInfo) -> Interval:
    ends = (value.low, value.high) if isinstance(value, Interval) else v.listed(value)
    if len(ends) != 2:
        raise InputError(f"a range is [low, high], its 5% and 95% points; this has {len(ends)} value(s)")
    low, high = (v.read_number(end, allowed, powers, info) for end in ends)
    if isinstance(low, Quantity) and isinstance(high, Quantity) and low.powers != high.powers:
        raise InputError(f"{low.text!r} and {high.text!r} differ in dimension")
    if isinstance(low, Quantity) != isinstance(high, Quantity) and powers != v.PLAIN and low and high:
        raise InputError(f"give a unit with both {written(low)} and {written(high)}, or with neither")
    if low > high:
        raise InputError(f"the range is reversed; write the low end first, as [{written(high)}, {written(low)}]")
    if low == high:
        raise InputError(f"the range has no width; if {written(low)} is known, give it as a plain value instead")
    return Interval(low, high)

"""Numbers with units. A dimensional run is in metres and days."""

import functools
import re
from typing import Any, Self

from wolbfem.support.errors import InputError, suggestion

Powers = tuple[int, int]  # of length and of time

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Pint would evaluate any arithmetic, 9**9**9 too, so it is shown nothing but a product of small powers.
_FACTOR = r"[A-Za-zµμ%]{1,24}+(?:\s?(?:\^|\*\*)\s?-?\d|[²³23]|⁻[¹²³])?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*((?:[/*]\s*)?{_FACTOR}(?:\s*[/*·]?\s*{_FACTOR}){{0,5}})")
_WORD = re.compile(r"[A-Za-zµμ]+")
_COMMON = ("m", "km", "ha", "hectare", "acre", "day", "days", "week", "weeks", "month", "year", "years", "hours")
_NOT_UNITS = {"x", "y", "z", "t", "pi", "e"}  # they belong to formulas
_LONGEST_QUANTITY = 100  # characters; longer text is a formula, and is spared the pattern above
# Pint finds a unit in almost any short word: "mil" is an angle and "hs" is 100 seconds. So a word counts only if it
# stands for one of these, or spells out in full a unit that has a dimension.
_EXPECTED_UNITS = frozenset(
    {"micrometer", "millimeter", "centimeter", "decimeter", "meter", "decameter", "hectometer", "kilometer"}
    | {"inch", "foot", "yard", "mile", "nautical_mile", "hectare", "acre", "milliliter", "liter"}
    | {"second", "minute", "hour", "day", "week", "month", "year", "hertz"}
    | {"mosquito", "count", "percent", "permille", "ppm"}
)


class Quantity(float):
    """A value in metres and days, which remembers its dimension and how it was written."""

    text: str
    powers: Powers

    def __new__(cls, value: float, text: str, powers: Powers) -> Self:
        quantity = super().__new__(cls, value)
        quantity.text, quantity.powers = text, powers
        return quantity

    def __reduce__(self) -> tuple[Any, ...]:
        return Quantity, (float(self), self.text, self.powers)


def written(number: float) -> str:
    """Give a number as the user wrote it, for messages."""
    return number.text if isinstance(number, Quantity) else f"{number:g}"


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("mosquito = 1 = _ = mosquitoes = people = person")
    return registry


def _split(text: str) -> tuple[float, str] | None:
    """Split text into its number, and its unit as Pint spells it."""
    match = _QUANTITY.fullmatch(" ".join(text.split())) if len(text) < _LONGEST_QUANTITY else None
    if not match or _NOT_UNITS & set(re.findall(r"[a-z]+", match[2].lower())):
        return None
    unit = re.sub(r"\bper\b", "/", match[2], flags=re.IGNORECASE)
    unit = re.sub(r"(?<=[A-Za-z])([23])", r"^\1", unit)  # m2 is m^2
    unit = _WORD.sub(lambda word: _in_usual_case(word[0]), unit)
    return float(match[1]), "1" + unit if unit[0] in "/*" else unit


def _in_usual_case(word: str) -> str:
    """Mend the case of a common unit. Symbols are case-sensitive, but "HA" and "Days" can mean only one thing."""
    return word.lower() if word.lower() in _COMMON else word


def _measure(number: float, unit: str) -> Any:
    try:
        return number * _registry().Quantity(1.0, _registry().parse_units(unit))
    except Exception:  # Pint's parser raises many kinds
        words = [word for word in _WORD.findall(unit) if word not in _COMMON]
        raise _unknown_unit(words[0] if words else unit) from None


def _unknown_unit(word: str) -> InputError:
    hint = suggestion(word, _COMMON)
    return InputError(f"unknown unit {word!r}; write the number out in digits, or for a unit, {hint}")


def _is_expected(word: str) -> bool:
    if word in _COMMON:
        return True
    try:
        name = _registry().get_name(word)
    except Exception:  # such as the "square" of "square km", which Pint reads only with the word after it
        return word in ("square", "sq", "cubic", "squared", "cubed")
    is_spelt_out = word.removesuffix("s") == name and bool(_registry().get_dimensionality(name))
    return name in _EXPECTED_UNITS or is_spelt_out


def parse_quantity(text: str) -> Quantity | None:
    """Give the value of text such as "100 m^2/day", or None if the text has another form."""
    if (parts := _split(text)) is None:
        return None
    number, unit = parts
    measure = _measure(number, unit)
    dimensions = dict(measure.dimensionality)
    length, time = int(dimensions.pop("[length]", 0)), int(dimensions.pop("[time]", 0))
    if dimensions:
        raise InputError(f"{text!r} has a dimension other than length and time")
    for word in _WORD.findall(unit):
        if not _is_expected(word):
            raise _unknown_unit(word)
    try:
        return Quantity(measure.to(f"m**{length} * day**{time}").magnitude, text, (length, time))
    except (ArithmeticError, TypeError):
        raise InputError(f"cannot express {text!r} in metres and days") from None


def convert(text: str, unit: str) -> float:
    """Convert a computer's resource, such as "2 GB" to bytes. That does not make a run dimensional."""
    if parts := _split(text):
        measure, wanted = _measure(*parts), _registry().Quantity(1, unit)
        if measure.to_root_units().units == wanted.to_root_units().units:  # to Pint a byte has no dimension
            return float(measure.to(unit).magnitude)
    raise InputError(f"cannot read {text[:80]!r} as a number of {unit}s")


def unit_name(powers: Powers) -> str:
    def power(symbol: str, exponent: int) -> str:
        return symbol if abs(exponent) == 1 else f"{symbol}^{abs(exponent)}"

    pairs = list(zip(("m", "day"), powers, strict=True))
    above = " ".join(power(symbol, exponent) for symbol, exponent in pairs if exponent > 0)
    below = "".join("/" + power(symbol, exponent) for symbol, exponent in pairs if exponent < 0)
    return above + below or "a plain number"


def dimension_fault(value: object, powers: Powers) -> str | None:
    if isinstance(value, Quantity) and value.powers != powers:
        return f"{value.text!r} has the wrong dimension; expected the like of {unit_name(powers)}"
    return None

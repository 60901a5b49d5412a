"""Longitudes and latitudes as people write them: with minutes and seconds, or with a hemisphere."""

import re

from wolbfem.towns.tables.sheet import Cell

# The signs of the hemispheres in English, in the Romance languages (oeste, leste) and in Indonesian.
_EAST_WEST = {"E": 1, "L": 1, "BT": 1, "W": -1, "O": -1, "BB": -1}
_NORTH_SOUTH = {"N": 1, "LU": 1, "S": -1, "LS": -1}
_NUMBER = r"\d{1,3}(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"""(?P<before>[A-Z]{{0,2}})\s*(?P<sign>[-+−]?)\s*(?P<degrees>{_NUMBER})
    (?:(?:\s*[°º˚:]\s*|\s+)(?P<minutes>{_NUMBER})
        (?:(?:\s*['′’´:]\s*|\s+)(?P<seconds>{_NUMBER})\s*(?:["″”]|['′’´]{{2}})?|\s*['′’´])?
    |\s*[°º˚])?
    \s*(?P<after>[A-Z]{{0,2}})""",
    re.VERBOSE,
)
_LONGEST = 40  # characters


def in_decimal_degrees(cell: Cell, is_latitude: bool) -> Cell:
    """Return the number that a text such as 7°48'08"S stands for. Any other cell is returned as it is."""
    parts = _ANGLE.fullmatch(cell.upper()) if isinstance(cell, str) and len(cell) <= _LONGEST else None
    if parts is None:
        return cell
    hemisphere, signs = parts["before"] + parts["after"], _NORTH_SOUTH if is_latitude else _EAST_WEST
    if not (hemisphere in signs if hemisphere else re.search("[°º˚:]", str(cell))):
        return cell
    numbers = [float(text.replace(",", ".")) for text in parts.group("degrees", "minutes", "seconds") if text]
    is_negative = parts["sign"] in ("-", "−")
    is_contradictory = is_negative and signs.get(hemisphere) == 1
    if is_contradictory or any(number % 1 for number in numbers[:-1]) or any(number > 60 for number in numbers[1:]):
        return cell
    angle = sum(number / 60**place for place, number in enumerate(numbers))
    return angle * (-1 if is_negative else signs.get(hemisphere, 1))

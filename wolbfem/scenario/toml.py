"""Reading TOML, with errors that name the usual slips."""

import re
import tomllib
from typing import Any

from wolbfem.scenario.formula import DECIMAL_COMMA
from wolbfem.support.errors import InputError

_LONGEST_LINE = 200  # characters that are searched for slips; on a longer line the patterns would be slow
_SLIPS = (
    (r"=\s*[-+]?[\d.]*\d,\d", DECIMAL_COMMA),
    (r"[“”„‘’]", 'use straight quotes ("), not typographic ones'),
    (r'"[^"]*\\', "write folders with /, or put the name in single quotes"),
    (r"[=\[,]\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}", "a date is a real year-month-day, like 2027-03-01, or is in quotes"),
    (r"[=\[,]\s*[-+]?\.\d|\d\.\s*($|[,\]#])", "a decimal point needs a digit on each side"),
    (r"(?i)=\s*(true|false)\s*($|#)", "write true or false in lower case"),
    (r"=\s*[^\s\"'\[{][^#]*[A-Za-z(]", "text, formulas and numbers with units go in quotes"),
    (r"^\s*(;|//)", "a comment begins with #"),
    (r"^[^=#]*:", "write = between a key and its value"),
)


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("lists or tables are nested too deeply") from None
    except ValueError as error:
        if "\N{NO-BREAK SPACE}" in text:  # as in text copied from a web page
            return parse_toml(text.replace("\N{NO-BREAK SPACE}", " "))
        raise InputError(_explained(str(error), text)) from None


def _explained(error: str, text: str) -> str:
    """Quote the line at fault, and name the slip in it if it is a usual one."""
    lines = text.rstrip().split("\n")
    stated = re.search(r"at line (\d+)", error)
    number = min(int(stated[1]), len(lines)) if stated else len(lines)
    line = lines[number - 1].strip()[:_LONGEST_LINE]
    reason = re.sub(r"\s*\(at [^()]*\)$", "", error)
    if "overwrite" in reason or "twice" in reason:
        reason = "this is given twice"
    else:
        reason = next((advice for pattern, advice in _SLIPS if re.search(pattern, line)), reason)
    return f"line {number}, {line[:80]!r}: {reason}"


def parse_value(text: str) -> Any:
    """Read a value from the command line as TOML, or else as text. A shell strips the quotes in a list."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        text = text.strip()
    is_flat_list = re.fullmatch(r"\[[^][{}]*\]", text)
    return [parse_value(entry) for entry in _entries(text[1:-1])] if is_flat_list else text


def _entries(text: str) -> list[str]:
    """Split at the commas that are not within a formula's brackets."""
    entries, depth = [""], 0
    for sign in text:
        depth += (sign == "(") - (sign == ")")
        if sign == "," and not depth:
            entries.append("")
        else:
            entries[-1] += sign
    return [entry for entry in entries if entry.strip()]

"""From tables of raw values to checked settings, with every fault reported at once."""

import contextlib
import copy
import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from wolbfem.scenario import rules
from wolbfem.scenario.parameters import (
    MODEL_SECTIONS,
    OPEN_SECTIONS,
    Parameters,
    is_known,
    unknown_key,
    unknown_parameters,
)
from wolbfem.scenario.schema import MODEL_KINDS, REPEATED_SECTIONS, ControlSection, Settings
from wolbfem.scenario.section import Fault, Location, canonical, faults_of
from wolbfem.scenario.values import NEEDS_START, Context, listed
from wolbfem.support.errors import InputError, suggestion

Tables = dict[str, Any]
# A faulty key is dropped before the rules run. These rules would then blame a neighbour for its absence.
_DEPENDS_ON = {
    "domain": ("domain.",),
    "domain.size": ("domain.shape",),
    "domain.cell_tags": ("domain.mesh",),
    "domain.facet_tags": ("domain.mesh",),
    "objective.chance": ("uncertainty", "ensemble"),
    "release.budget": ("release.budget_per_date", "release.price"),
    "release.count": ("release.interval",),
    "release.interval": ("release.count",),
    "release.density": ("release.times", "release.count", "release.log", "control"),
    "release.budget_per_date": ("release.times", "release.count"),
    "uncertainty": ("uncertainty.",),
}
# The keys that others are read by, in the order in which they are needed, with their names in the Context.
_READ_FIRST = (
    ("limits", "formula_nesting", "nesting"),
    ("time", "date_order", "date_order"),
    ("time", "start", "start"),
)


def normalise(tables: Mapping[str, Any]) -> Tables:
    """Give a copy with sections and keys in their canonical spelling. A key set to None counts as absent."""

    def keys_of(table: Any, section: str) -> Any:
        if isinstance(table, list | tuple) and section in REPEATED_SECTIONS:
            return [keys_of(entry, section) for entry in table]
        if not isinstance(table, Mapping):
            return table
        names = [canonical(name) for name in table]
        if len(set(names)) < len(names):
            repeated = f"{section}.{max(names, key=names.count)}".lstrip(".")
            raise InputError(f"{repeated}: is given twice, in different spellings")
        keyed = {name: value for name, value in zip(names, table.values(), strict=True) if value is not None}
        if section == "control":
            return {name: keys_of(inner, f"control.{name}") for name, inner in keyed.items()}
        return keyed

    return {name: keys_of(table, name) for name, table in keys_of(tables, "").items()}


def key_parts(dotted: str) -> list[str]:
    """Split a dotted key into its canonical section and key, and any inner names. barrier[2] is barrier.2."""
    parts = re.sub(r"^(\w+)\[(\d+)\]", r"\1.\2", dotted).split(".")
    is_numbered = len(parts) > 1 and parts[1].isdecimal()
    outer = 3 if is_numbered or canonical(parts[0]) == "control" else 2
    return [*map(canonical, parts[:outer]), *parts[outer:]]


def override(tables: Tables, changes: Mapping[str, Any]) -> Tables:
    """Give a copy with the dotted keys of `changes` set."""
    changed = dict(tables)
    for dotted, value in changes.items():
        section, *inner = key_parts(dotted)
        if section in REPEATED_SECTIONS and inner and inner[0].isdecimal():
            changed[section] = _with_entry_changed(changed.get(section, ()), dotted, value)
        elif section == "barrier" and inner:
            changed[section] = [_with_value(entry, inner, value) for entry in listed(changed.get(section) or {})]
        else:
            changed = _with_value(changed, [section, *inner], value)
    return normalise(changed)


def _with_entry_changed(tables: Any, dotted: str, value: Any) -> list[Any]:
    section, number, *inner = key_parts(dotted)
    entries, index = list(listed(tables)), int(number) - 1
    if not 0 <= index < len(entries):
        raise InputError(f"{dotted}: there are {len(entries)} [[{section}]] table(s), numbered from 1")
    entries[index] = _with_value(entries[index], inner, value)
    return [entry for entry in entries if entry is not None]


def _with_value(table: Any, names: list[str], value: Any) -> Any:
    if not names:
        return value
    name, *inner = names
    if isinstance(table, str | os.PathLike) and canonical(name) in ("layer", "select", "exclude", "crs", "columns"):
        table = {"file": table}  # a bare path stands for such a table
    changed = dict(table) if isinstance(table, Mapping) else {}
    changed[name] = _with_value(changed.get(name), inner, value)
    return changed


def validate(
    tables: Tables, folder: Path, command: str = "", check_files: bool = True, parameters: Parameters | None = None
) -> Settings:
    """Check tables, and give their settings. While the model's own `parameters` are unknown, any name may be one."""
    context = dataclasses.replace(_context(tables, folder), may_be_plain=parameters is None and may_be_plain(tables))
    settings, faults = _read_keys(tables, context, parameters)
    blamed = [key for key, _ in faults]
    if "time.start" in blamed:
        faults = [(key, message) for key, message in faults if not message.endswith(NEEDS_START)]
    if parameters is not None:
        faults += unknown_parameters(settings, parameters)
    between = [*rules.conflicts(settings), *rules.unmet_needs(settings, command)]
    if check_files:
        between += rules.file_faults(settings)
    faults += [(key, message) for key, message in between if not _follows_from(key, blamed)]
    refuse(faults)
    return settings


def may_be_plain(tables: Tables) -> bool:
    """Tell whether these tables may be for a plain PDE, since they have a control and nothing that only a `Model` has.

    Any other scenario has the built-in parameters' ranges checked as soon as it is made.
    """
    if not tables.get("control"):
        return False
    model, objective = tables.get("model"), tables.get("objective")
    has_kind = isinstance(model, Mapping) and str(model.get("kind")) in MODEL_KINDS
    allowed = ["objective"] if isinstance(objective, Mapping) and objective.keys() == {"since"} else []
    return not has_kind and not any(tables.get(section) for section in MODEL_SECTIONS if section not in allowed)


def refuse(faults: list[Fault]) -> None:
    if faults:
        raise InputError(*(f"{key}: {message}" for key, message in dict.fromkeys(faults)))


def _context(tables: Tables, folder: Path) -> Context:
    context = Context(folder)
    for section, key, name in _READ_FIRST:
        table = tables.get(section)
        if isinstance(table, Mapping) and key in table:
            with contextlib.suppress(ValidationError):  # the full validation reports it
                alone = Settings.model_validate({section: {key: table[key]}}, context=context)
                context = dataclasses.replace(context, **{name: getattr(getattr(alone, section), key)})
    return context


def _read_keys(tables: Tables, context: Context, parameters: Parameters | None) -> tuple[Settings, list[Fault]]:
    """Give the settings of the sound keys, and the faults of the others."""
    faults: list[Fault] = []
    while True:
        try:
            return Settings.model_validate(tables, context=context), faults
        except ValidationError as error:
            found = faults_of(error)
            faults += [(_dotted(location), _explained(location, message, parameters)) for location, message in found]
            tables = _without(tables, [location for location, _ in found])


def _follows_from(key: str, blamed: list[str]) -> bool:
    """Tell whether a fault of `key` may be only the result of dropping the keys already blamed."""
    causes = _DEPENDS_ON.get(key, ())
    section = key.split(".")[0]
    return key in blamed or section in blamed or any(other.startswith(causes) for other in blamed)


def _dotted(location: Location) -> str:
    section, *inner = location
    if section in REPEATED_SECTIONS and inner:
        entry = f"{section}[{int(inner[0]) + 1}]"
        return f"{entry}.{inner[1]}" if len(inner) > 1 else entry
    return ".".join(str(part) for part in location[: 3 if section == "control" else 2])


def _explained(location: Location, message: str | None, parameters: Parameters | None) -> str:
    section, *names = (part for part in location if isinstance(part, str))
    if not names:
        return message or unknown_key(None, section, parameters or {})
    if section == "control":
        if len(names) == 1:
            return "expected a table of keys; each control has its own, as in [control.NAME]"
        return message or "unknown key; " + suggestion(names[1], ControlSection.model_fields)
    is_unknown = section in OPEN_SECTIONS and not is_known(section, names[0], parameters or {})
    if message and not is_unknown:
        return message
    unknown = unknown_key(section, names[0], parameters or {})
    if message is None or parameters is not None:
        return unknown
    as_own = f"as a parameter of your own model: {message}"
    return f"{unknown} Or, {as_own}" if unknown.endswith("?") else f"unknown key; or, {as_own}"


def _without(tables: Tables, locations: list[Location]) -> Tables:
    kept = {name: copy.copy(table) if isinstance(table, dict) else table for name, table in tables.items()}
    for section, *inner in locations:
        table = kept.get(str(section))
        if inner and isinstance(table, dict) and section not in REPEATED_SECTIONS:
            table.pop(inner[0], None)
        else:
            kept.pop(str(section), None)
    return kept

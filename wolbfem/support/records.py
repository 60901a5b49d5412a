"""The one place where typed records become the dictionaries and lists that are stored as JSON.

A record is a dataclass, and its fields are the stored keys. A field that has a default is left out while it has that
default, so a key that is always stored, if only as null, is a field without one.
"""

from collections.abc import Mapping
from dataclasses import MISSING, field, fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np


def inline(**options: Any) -> Any:
    """Declare a field whose record is stored among the keys of the record that holds it, and not under its own name.

    If the field maps names to records, then each key is stored as NAME_KEY.
    """
    return field(metadata={"inline": True}, **options)


def as_stored(value: Any) -> Any:
    """Turn a record, and all that it holds, into dictionaries, lists, text and numbers."""
    if is_dataclass(value):
        return _entries(value)
    if isinstance(value, Mapping):
        return {key: as_stored(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_stored(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.value if isinstance(value, Enum) else value


def _entries(record: Any) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for each in fields(record):
        value = getattr(record, each.name)
        default = each.default if each.default_factory is MISSING else each.default_factory()
        if type(value) is type(default) and value == default:
            continue
        if not each.metadata.get("inline"):
            entries[each.name] = as_stored(value)
        elif isinstance(value, Mapping):
            entries |= {f"{name}_{key}": v for name, inner in value.items() for key, v in _entries(inner).items()}
        else:
            entries |= _entries(value)
    return entries

"""The base of every table in a scenario, the spelling of its keys, and the wording of its errors."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo

from wolbfem.support.errors import InputError, suggestion

Fault = tuple[str, str]  # a key, and what is wrong with it
Location = tuple[str | int, ...]  # the keys and list indices that lead to a value


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)


class OpenSection(Section):
    """A table that also takes the parameters of a user's own model. They read as attributes, in any letter case."""

    model_config = ConfigDict(extra="allow")

    def __getattr__(self, name: str) -> Any:
        spelling = name if name.startswith("_") else canonical(name)
        return super().__getattr__(spelling)  # type: ignore[misc]


def canonical(name: object) -> str:
    """Give the one spelling that a key has in any letter case, and with spaces or hyphens for underscores."""
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def given_in(section: BaseModel) -> dict[str, Any]:
    """Give the keys that were given, with their values, in the order of the schema."""
    return {name: value for name, value in section if name in section.model_fields_set}


def read_section[Kind: Section](kind: type[Kind], table: Mapping[Any, Any], info: ValidationInfo) -> Kind:
    """Read a table that is itself the value of a key. Its faults become one fault of that key."""
    keyed = {canonical(name): value for name, value in table.items() if value is not None}
    try:
        return kind.model_validate(keyed, context=info.context)
    except ValidationError as error:
        lines = []
        for (name, *_), message in faults_of(error):
            message = message or "unknown key; " + suggestion(str(name), kind.model_fields)
            lines.append(f"{name}: {message}")
        raise InputError("; ".join(lines)) from None


def faults_of(error: ValidationError) -> list[tuple[Location, str | None]]:
    """Give each fault's location and message. An unknown key has no message: the caller knows what to suggest."""

    def message(detail: Mapping[str, Any]) -> str | None:
        if detail["type"] in ("extra_forbidden", "invalid_key"):
            return None
        if detail["type"] in ("model_type", "dict_type"):
            return "expected a table of keys"
        if detail["type"] == "missing":
            return "is required"
        return str(detail.get("ctx", {}).get("error") or detail["msg"])

    return [(detail["loc"], message(detail)) for detail in error.errors()]

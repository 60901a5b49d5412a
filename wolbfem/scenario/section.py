"""The base of every table in a scenario, and the wording of its errors."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)


def faults_of(error: ValidationError) -> list[tuple[tuple[str | int, ...], str | None]]:
    """Each fault's place and message. An unknown key has no message: the caller knows what to suggest."""

    def message(detail: Mapping[str, Any]) -> str | None:
        if detail["type"] in ("extra_forbidden", "invalid_key"):
            return None
        if detail["type"] in ("model_type", "dict_type"):
            return "expected a table of keys"
        return str(detail.get("ctx", {}).get("error") or detail["msg"])

    return [(detail["loc"], message(detail)) for detail in error.errors()]

"""Rewrites the tables of keys in docs/scenario.md from the schema."""

import json
import math
from pathlib import Path

from pydantic.fields import FieldInfo

from wolbfem.scenario.schema import REPEATED_SECTIONS, SECTIONS

PAGE = Path(__file__).parents[1] / "docs" / "scenario.md"
_HEADING = "## Keys\n"


def _default(key: FieldInfo) -> str:
    default = key.default
    if key.is_required():
        return "required"
    if default is None or default in ((), {}):
        return ""
    if isinstance(default, float):
        return "required" if math.isnan(default) else f"`{default:.6g}`"
    return f"`{json.dumps(default)}`"


def page() -> str:
    lines = [PAGE.read_text(encoding="utf-8").partition(_HEADING)[0] + _HEADING.strip()]
    for name, section in SECTIONS.items():
        if name == "ensemble":
            continue  # its keys are those of [model]
        heading = f"[[{name}]]" if name in REPEATED_SECTIONS else "[control.NAME]" if name == "control" else f"[{name}]"
        lines += ["", f"### {heading}", "", "| key | default | meaning |", "|---|---|---|"]
        for word, key in section.model_fields.items():
            if key.description:
                lines.append(f"| `{word}` | {_default(key)} | {key.description} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""Rewrites the tables of keys in docs/scenario.md from the schema."""

import json
import math
from pathlib import Path

from wolbfem.scenario.schema import SECTIONS

PAGE = Path(__file__).parents[1] / "docs" / "scenario.md"
_HEADING = "## Keys\n"


def _shown(default: object) -> str:
    if default is None or default in ((), {}):
        return ""
    if isinstance(default, float):
        return "required" if math.isnan(default) else f"`{default:.6g}`"
    return f"`{json.dumps(default)}`"


def page() -> str:
    lines = [PAGE.read_text(encoding="utf-8").partition(_HEADING)[0] + _HEADING.strip()]
    for name, section in SECTIONS.items():
        if name != "ensemble":
            lines += ["", f"### [{name}]", "", "| key | default | meaning |", "|---|---|---|"]
            lines += [f"| `{key}` | {_shown(f.default)} | {f.description} |" for key, f in section.model_fields.items()]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

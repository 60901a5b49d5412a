"""Draws the README's 2D and 3D pictures into docs/. Usage: python scripts/draw_pictures.py"""

from pathlib import Path

import wolbfem

ROOT = Path(__file__).resolve().parent.parent
_DPI = 90  # as wide as a page

lagoon = wolbfem.Scenario.load(ROOT / "demos/lagoon.toml")
courtyard = lagoon.replace(
    {"domain.file": ROOT / "meshes/courtyard.geo", "domain.mesh_size": 1, "release.budget": 70, "optimizer.starts": 8}
)
for name, scenario in {"lagoon": lagoon, "courtyard": courtyard}.items():
    figure = wolbfem.optimize(scenario).plot()
    assert figure
    figure.suptitle("")  # the README has its own caption
    figure.savefig(ROOT / f"docs/{name}.png", dpi=_DPI, bbox_inches="tight", pil_kwargs={"optimize": True})

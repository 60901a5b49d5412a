"""The fewest sterile males that cut a village's females to a third in 90 days. Usage: sterile_males.py [FOLDER]

The model is that of Almeida, Duprez, Privat and Vauchelet (arXiv:2011.04449), in which adults now also disperse. Males
can be released only in the village, and wild females keep coming in from the field around it.
"""

import sys
from pathlib import Path
from typing import Any

import ufl

import wolbfem

LAYING, HATCHING, FEMALE_SHARE = 10, 0.05, 0.49  # the rates are per day
EGG_DEATH, MALE_DEATH, FEMALE_DEATH, STERILE_DEATH = 0.03, 0.1, 0.04, 0.12


class SterileMales(wolbfem.PDE):
    states, controls = ("eggs", "males", "females", "sterile"), ("released",)
    parameters = {"room": 1000.0, "dispersal": 0.02}

    def initial_state(self, c: Any) -> Any:
        offspring = FEMALE_SHARE * LAYING * HATCHING / FEMALE_DEATH / (HATCHING + EGG_DEATH)
        eggs = c.room * (1 - 1 / offspring)
        hatched = HATCHING * eggs
        return [eggs, (1 - FEMALE_SHARE) * hatched / MALE_DEATH, FEMALE_SHARE * hatched / FEMALE_DEATH, 0]

    def form(self, y: Any, v: Any, c: Any) -> Any:
        eggs, males, females, sterile = y
        rates = [
            LAYING * females * (1 - eggs / c.room) - (HATCHING + EGG_DEATH) * eggs,
            (1 - FEMALE_SHARE) * HATCHING * eggs - MALE_DEATH * males,
            FEMALE_SHARE * HATCHING * eggs * males / (males + sterile) - FEMALE_DEATH * females,
            c.released - STERILE_DEATH * sterile,
        ]
        flight = sum(c.dispersal * ufl.dot(ufl.grad(y[i]), ufl.grad(v[i])) for i in (1, 2, 3))
        return (flight - ufl.dot(ufl.as_vector(rates), v)) * ufl.dx

    def running_cost(self, y: Any, c: Any) -> Any:
        return c.released * c.dx("village")

    def constraints(self, y: Any, c: Any) -> Any:
        return {"few females": (y[2] - self.initial_state(c)[2] / 3) * c.dx("village")}


is_small = "--small" in sys.argv  # a quick check, which saves nothing
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/sterile_males")
size, step = (1.0, 2.5) if is_small else (0.25, 1.0)
scenario = wolbfem.Scenario(
    domain={"file": Path(__file__).with_suffix(".geo"), "mesh_size": size},
    model={"room": {"village": 1000, "field": 300}},
    control={"released": {"on": "village", "lower": 0, "upper": 1000, "pieces": 6}},
    time={"horizon": 90, "step": step},
)
result = wolbfem.optimize(scenario, model=SterileMales(), output=None if is_small else folder, overwrite=True)
print(result)
multiplier = result.summary["constraints"]["few females"]["multiplier"]
print(f"{result.objective:,.0f} males in all; one female fewer would take {multiplier:.0f} more.")

assert result.converged and multiplier > 0

"""A front stalls where the capacity rises, since the crowded side swamps it with wild mosquitoes. A plan that knows
the ground spends its stock beyond the rise instead. Usage: stalled_front.py [FOLDER]
"""

import sys
from pathlib import Path

import wolbfem

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/stalled_front")
scenario = wolbfem.Scenario(
    domain={"shape": "interval", "size": 60},
    model={"capacity": "0.06 + 0.03*tanh((x - 25)/2)"},
    release={"budget": 1.5, "max_density": 0.12},
    time={"horizon": 80},
)

before_the_rise = scenario.replace({"release.density": "where(x < 15, 0.1, 0)"})
stalled = wolbfem.simulate(before_the_rise, output=folder / "stalled", overwrite=True)
print(f"The whole stock on the sparse side:\n{stalled}\n")

best = wolbfem.optimize(scenario, output=folder / "best", overwrite=True)
print(f"The best plan:\n{best}\n\nPictures are in {folder}")
assert stalled.summary["fate"] == "holds"
assert stalled.summary["mean_infected"] < 0.45 < 0.9 < best.summary["mean_infected"]

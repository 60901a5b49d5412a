"""The reduction theorem: as the fecundity F grows, two compartments tend to the reduced model, with error O(1/F)."""

import numpy as np

import wolbfem

CAPACITY = 0.06
# One mesh and one fine step for all runs, so that only the models differ.
reduced = wolbfem.Scenario(
    domain={"shape": "interval", "size": 30, "mesh_size": 0.125},
    model={"capacity": CAPACITY},
    release={"density": "0.06*exp(-x^2/144)", "duration": 1},
    time={"horizon": 40, "step": 0.02},
)
limit = wolbfem.simulate(reduced)

fecundities, errors = (10, 100, 1000), []
print("     F   error in p   error in J")
for fecundity in fecundities:
    full = wolbfem.simulate(reduced.replace({"model.kind": "two-compartment", "model.fecundity": fecundity}))
    if full.infected is not None and limit.infected is not None:  # only rank 0 has the fields
        # In the limit both terms of the two-compartment objective become K² times the reduced one.
        in_j = abs(full.objective / (2 * CAPACITY**2) - limit.objective)
        errors.append((np.abs(full.infected[-1] - limit.infected[-1]).max(), in_j))
        print(f"{fecundity:6} {errors[-1][0]:12.3e} {in_j:12.3e}")

if errors:
    orders = -np.polyfit(np.log(fecundities), np.log(errors), 1)[0]
    print(f"Order in 1/F: {orders[0]:.2f} for p, {orders[1]:.2f} for J")
    assert np.allclose(orders, 1, atol=0.1)

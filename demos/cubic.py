"""A model of one's own: the cubic, whose front speed √(D/2)·(1 − 2θ) is known exactly."""

import math

import wolbfem

THETA = 0.3
cubic = wolbfem.ScalarModel(f=lambda p: p * (1 - p) * (p - THETA), g=lambda p: 1 - p)
scenario = wolbfem.Scenario(
    domain={"shape": "interval", "size": 80},
    release={"budget": 3, "max_density": 2},
    time={"horizon": 100},
)

best = wolbfem.optimize(scenario, model=cubic)
print(best)

# Once the front has formed, the infected length grows at its speed.
earlier, later = (wolbfem.simulate(scenario.replace({"time.horizon": t}), best, model=cubic) for t in (100, 150))
simulated = 80 * (later.summary["mean_infected"] - earlier.summary["mean_infected"]) / 50
by_shooting = wolbfem.analyze(scenario, model=cubic).summary["front_speed"]
exact = math.sqrt(1 / 2) * (1 - 2 * THETA)
print(f"\nFront speed: {simulated:.5f} simulated, {by_shooting:.5f} by shooting, {exact:.5f} exact")
assert math.isclose(simulated, exact, rel_tol=3e-3)
assert math.isclose(by_shooting, exact, rel_tol=1e-6)

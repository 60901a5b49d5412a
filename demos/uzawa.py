"""Why the paper's Uzawa algorithm returns the uniform release, though that is no minimum."""

import wolbfem

scenario = wolbfem.Scenario(
    domain={"shape": "interval", "size": 30},
    release={"budget": 0.8, "max_density": 0.04},
    time={"horizon": 40},
    optimizer={"method": "uzawa"},
)

at_rest = wolbfem.optimize(scenario).summary
print(f"From the uniform release, Uzawa stays there: J = {at_rest['objective']:.4f}, Λ = {at_rest['residual']:.0e}.")
print("A uniform state has a uniform adjoint, so the multiplier cancels the gradient everywhere at once.")

analysis = wolbfem.analyze(scenario).summary
print(f"\nBut it is a {at_rest['point']}: the least curvature is {analysis['uniform_curvature']:.0f}.")
for number, mode in enumerate(analysis["modes"], 1):
    print(f"  along cos({number}πx/30): {mode['curvature']:9.1f}   with the paper's sign: {mode['paper']:9.1f}")

tilted = wolbfem.optimize(scenario.replace({"release.density": "1 + 0.01*cos(pi*x/30)"})).summary
print(f"\nTilt the start by 1%, and the same algorithm leaves: J = {tilted['objective']:.4f}, a {tilted['point']}.")
assert at_rest["point"] == "saddle"
assert tilted["converged"]
assert tilted["objective"] < at_rest["objective"] / 2

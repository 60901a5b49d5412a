"""The public functions, which wire a scenario through domain, model, solver and optimiser to a result."""

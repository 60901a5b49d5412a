"""Bayesian inference for a PDE's parameters: priors, modes, samples, and the choice of sensors."""

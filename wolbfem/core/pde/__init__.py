"""From a PDE in UFL to its states, adjoints and Hessian actions, for a batch of runs."""

"""Finding the best plan. Nothing here knows the equations: it sees a value, a gradient and a Hessian action."""

"""Time stepping, the adjoint and Hessian actions. Knows no biology."""

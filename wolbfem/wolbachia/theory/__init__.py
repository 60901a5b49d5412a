"""What can be known without a mesh: ordinary differential equations and quadrature."""

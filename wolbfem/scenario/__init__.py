"""What the user asks for: the schema, units and formulas. Imports neither FEniCS nor MPI."""

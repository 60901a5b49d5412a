"""A model's weak form, solved as it stands: DOLFINx assembles it, and PETSc's SNES takes implicit steps."""

"""A system's terms as DOLFINx forms on a mesh, and their assembly."""

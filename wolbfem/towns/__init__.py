"""Work in a real town: GIS files, users' tables, and the stops that field teams visit."""

"""Boundaries and data from GIS files, in a local metric projection."""

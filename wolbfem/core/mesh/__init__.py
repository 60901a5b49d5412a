"""Shapes, Gmsh files and GIS files become a distributed mesh, and fields on it."""

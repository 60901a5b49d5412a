"""Everything that goes through Gmsh. It runs on one rank, and nothing here imports MPI."""

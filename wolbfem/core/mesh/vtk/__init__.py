"""Files that hold VTK's cells, XDMF and VTU, read whole by one process. Nothing here imports MPI."""

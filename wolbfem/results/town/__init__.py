"""What a team carries into a town: points, zones, a raster, tables and a report."""

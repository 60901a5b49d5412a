"""What traps count: their collections, the noise in the counts, and the scores of a forecast."""

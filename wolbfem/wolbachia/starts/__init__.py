"""Plans to start a search from, made of patches that are large enough to spread."""

"""A low-rank and a sparse part."""

"""Low-rank approximations made of the data's own columns and rows."""

"""`svd` of each matrix in an array of shape (..., n, d)."""

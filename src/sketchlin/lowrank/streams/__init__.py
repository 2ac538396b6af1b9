"""The parts of `svd` and `pca` for rows that can be read only once."""

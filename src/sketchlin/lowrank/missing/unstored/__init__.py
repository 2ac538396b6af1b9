"""PCA of a sparse table, such as one of ratings, in which what is not stored is unknown."""

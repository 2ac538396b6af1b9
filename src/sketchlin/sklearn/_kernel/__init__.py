"""scikit-learn's kernels, and PCA in their feature spaces."""

"""Spectral embedding, clustering and image segmentation: of points, and of graphs."""

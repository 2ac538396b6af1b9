"""Pictures of results and of fitted estimators. They need the ``sketchlin[plot]`` extra.

Each function draws on the matplotlib `Axes` given as `ax`, or on a new figure, and returns it.
"""

from sketchlin.plot._images import components, segmentation
from sketchlin.plot._points import biplot, distance_distortion, embedding
from sketchlin.plot._spectra import explained_variance, spectral_density, spectrum

__all__ = [
    "biplot",
    "components",
    "distance_distortion",
    "embedding",
    "explained_variance",
    "segmentation",
    "spectral_density",
    "spectrum",
]

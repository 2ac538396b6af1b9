"""Sketches that multiply by a random matrix."""

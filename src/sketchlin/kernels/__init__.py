"""Kernel matrices, and their Nyström approximation."""

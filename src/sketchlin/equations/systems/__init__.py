"""Hermitian positive definite systems, (K + shift·I)x = b."""

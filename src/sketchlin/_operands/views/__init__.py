"""Operands that change another as it is read."""

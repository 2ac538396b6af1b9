"""`eigh` through a solver: with `B`, with `sigma`, or at the stiff end of a spectrum."""

"""The one eigensolver, which knows a matrix only as a Hermitian product."""

"""The other libraries' solvers, and the search for their best settings."""

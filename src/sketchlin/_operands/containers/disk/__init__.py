"""Sources that are read from files: on which thread, and along which axis."""

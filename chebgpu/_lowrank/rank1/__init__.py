"""Best approximation of rank 1."""

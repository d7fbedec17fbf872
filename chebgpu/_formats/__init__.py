"""The low-rank formats."""

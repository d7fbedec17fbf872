"""A file for each method, with `takes` and `solve`. None imports another."""

"""Proofs that no matrix of a rank comes closer. Each is about a small dense submatrix, on the host."""

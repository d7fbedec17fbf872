"""Piecewise polynomials, for samples and for functions."""

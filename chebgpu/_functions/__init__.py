"""Approximation on continuous sets."""

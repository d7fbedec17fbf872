"""Smoothing, sweeps, the search for the rank, and the monitor of a run. None of them asks which format it has."""

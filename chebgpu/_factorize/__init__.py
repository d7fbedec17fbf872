"""Smoothing, sweeps, races and the rank search, each written once against `_formats.base.Format`."""

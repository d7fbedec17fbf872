"""Minimax fits of a nonlinear model to many curves."""

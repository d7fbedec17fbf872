"""Linear-phase FIR filters."""

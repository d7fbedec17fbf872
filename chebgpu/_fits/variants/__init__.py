"""What constraints, complex data, strictness and one-sidedness add to the plain fit."""

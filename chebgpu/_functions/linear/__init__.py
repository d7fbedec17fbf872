"""`approximate`: polynomials, and any other linear basis."""

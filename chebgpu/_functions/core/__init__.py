"""What all kinds of function share: domains, bases, peaks, zeros, constraints and export."""

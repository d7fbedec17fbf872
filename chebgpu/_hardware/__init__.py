"""Numbers that hardware holds: their types, the search among them, and source code that computes in them."""

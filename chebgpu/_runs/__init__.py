"""How long a run goes on, what it reports, and how it is resumed."""

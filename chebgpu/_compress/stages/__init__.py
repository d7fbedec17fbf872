"""The models of a chunk. Each file has one, with its encoder beside its decoder."""

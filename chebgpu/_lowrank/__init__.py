"""Low rank in the maximum norm, for matrices and tensors."""

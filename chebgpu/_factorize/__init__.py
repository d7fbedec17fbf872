"""Low-rank approximation of matrices and tensors. A matrix is a tensor of order 2."""

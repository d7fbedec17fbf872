"""The public functions of low rank, which join the runs, the proofs and the rounding of factors."""

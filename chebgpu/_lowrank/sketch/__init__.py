"""Large matrices whose singular values fall: solved on a sketch and a small core, and read whole only for a check."""

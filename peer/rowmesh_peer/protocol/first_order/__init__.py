"""Methods that only multiply: each step is one network-wide product with AᵀA."""

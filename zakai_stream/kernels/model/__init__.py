"""The records that kernels share, and the loops around a model's generated expressions."""

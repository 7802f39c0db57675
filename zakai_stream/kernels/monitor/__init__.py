"""The statistics behind incidents."""

"""A Gaussian-sum filter, for any model. It is an approximation, and its error is not measured."""

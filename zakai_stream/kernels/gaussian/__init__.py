"""Kalman filters: the exact one, and those that approximate any model by one Gaussian or by several."""

"""The exact filter of a linear model with Gaussian noise."""

"""The rolling estimator: units of observations in, estimates out."""

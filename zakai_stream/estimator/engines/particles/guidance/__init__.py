"""A Gaussian approximation of the filter, and where it may steer the particles."""

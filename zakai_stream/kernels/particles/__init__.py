"""Ensembles of particles: moving, coupling, resampling and summarising them."""

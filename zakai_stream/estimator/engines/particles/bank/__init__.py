"""Ensembles of particles, and where they run: on local threads, or on Dask workers."""

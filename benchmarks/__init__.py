"""Measurements for the docs. Run one from the project's root, as `python -m benchmarks.NAME`."""

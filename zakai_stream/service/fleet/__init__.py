"""Devices, the workers that filter them, and the scheduler between the two."""

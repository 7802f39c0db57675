"""Vectors, pointers, elementary functions, random numbers and the cache. All that touches Numba's insides is here."""

"""All that touches Numba's insides: vector types, intrinsics, the compiler's pipeline and the cache."""

"""The stored form of a filter's state. `format` writes it down, and `migrations` brings older ones up to it."""

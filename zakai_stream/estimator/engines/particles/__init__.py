"""The particle filter. `filter` has its step, and `docs/method.md` the method."""

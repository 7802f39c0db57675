"""The particle filter. `engine` has its step, and `docs/method.md` the method."""

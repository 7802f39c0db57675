"""The time until a condition first holds. `docs/limits.md` describes the three ways that it is found."""

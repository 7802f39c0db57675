"""The state at an earlier time, given what came later. `docs/smoothing.md` describes the two methods."""

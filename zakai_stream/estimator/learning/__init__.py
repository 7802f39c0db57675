"""Each device learns some of its model's parameters. `docs/learning.md` describes the method."""

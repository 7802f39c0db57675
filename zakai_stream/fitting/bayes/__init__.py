"""The posterior of a model's parameters."""

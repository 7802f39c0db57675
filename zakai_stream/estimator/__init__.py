"""The filters for one model. `result.ModelFilter` is what they have in common."""

"""The state directory: the journal, checkpoints, and what is set aside."""

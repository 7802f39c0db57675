"""From expressions to compiled functions."""

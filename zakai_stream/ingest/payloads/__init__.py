"""From a message's bytes to rows of readings."""

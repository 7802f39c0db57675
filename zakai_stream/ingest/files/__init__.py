"""From a recording to rows of readings."""

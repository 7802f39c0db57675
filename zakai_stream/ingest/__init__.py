"""From bytes to units: decode, order, close."""

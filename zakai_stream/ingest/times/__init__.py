"""Times and zones, as sensors and files spell them."""

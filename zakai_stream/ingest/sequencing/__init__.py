"""From rows in any order to closed units."""

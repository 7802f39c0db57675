"""Passes over readings and inputs: ordering them, weighing them, and reducing them to a table of steps."""

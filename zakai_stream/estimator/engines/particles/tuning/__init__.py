"""What the user leaves open, chosen from the model and revised from what is measured. Nothing reads the clock."""

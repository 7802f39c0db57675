"""`template = "auto"`: each channel gets a few ordinary models that learn, and their reports are folded into one."""

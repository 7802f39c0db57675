"""How a step's noise and events are drawn: by the model, or steered towards the data."""

"""Process noise: what a model states of it, and its effect on the flows."""

"""A batch of intervals to bridge, with all that the samplers derive from the model."""

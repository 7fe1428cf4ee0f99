"""The likelihood, and fits to data."""

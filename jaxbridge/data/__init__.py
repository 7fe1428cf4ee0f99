"""Observations, and reading them from files."""

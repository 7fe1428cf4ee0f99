"""Paths and bridges with no discretisation error."""

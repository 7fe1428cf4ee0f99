"""Bridges of diffusions in d dimensions."""

"""Inference for diffusions in d dimensions."""

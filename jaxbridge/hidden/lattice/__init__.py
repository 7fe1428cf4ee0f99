"""A hidden scalar state on a lattice: its likelihood, its smoothed paths and its predictions."""

"""Scalar bridges from the transition law on a lattice, in float64 on the host."""

"""The likelihood of any scalar equation, by sums over a lattice."""

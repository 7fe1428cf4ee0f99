"""What follows from a scalar equation: its transform, boundaries, stationary law and stiffness."""

"""Families whose laws are known, in NumPy and SciPy. They share no code with the package."""

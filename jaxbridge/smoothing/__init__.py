"""Whole paths given data, observed exactly, with error, or through integrals."""

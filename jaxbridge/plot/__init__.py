"""The pictures that a fit job saves."""

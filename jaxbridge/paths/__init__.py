"""Free paths, forward and reversed."""

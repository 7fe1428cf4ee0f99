"""Everything that sums over one fixed set of scalar states."""

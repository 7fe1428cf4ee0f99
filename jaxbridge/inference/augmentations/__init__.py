"""The paths between the observations, as EM and posteriors need them, for each family."""

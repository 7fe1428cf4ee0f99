"""Bridge samplers that step in time, and the MCMC kernels."""

"""Inference for Markov jump processes: the likelihood, its maximum, EM and Gibbs sampling."""

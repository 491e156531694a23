"""Optimiser, covariances, sampler, bootstrap and results. Knows no family."""

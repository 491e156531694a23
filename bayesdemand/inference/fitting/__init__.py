"""Optimisers, stages and estimating equations. Imports `calculus` and `graph`."""

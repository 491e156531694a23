"""Fits, posteriors and their errors, for any graph. Imports `graph`, and never a family."""

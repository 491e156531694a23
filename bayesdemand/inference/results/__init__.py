"""Fits, bootstraps, posteriors, their summaries and comparisons. May import all of `inference`."""

"""Taxes and their revenue, for any model. Imports no family."""

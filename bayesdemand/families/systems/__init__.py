"""Demand systems, all on one share function."""

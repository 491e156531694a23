"""Scores, Hessians and the delta method. Imports `graph` alone."""

"""Equations, responses and expected demand, which families share. Imports no family, nor `price` or `policy`."""

"""A graph as a model for PyMC's own tools, and their draws as a posterior."""

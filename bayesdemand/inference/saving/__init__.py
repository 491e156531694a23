"""The file format, and loading from it. May import all of `inference`."""

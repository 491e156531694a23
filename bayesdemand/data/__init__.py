"""Reading files, formulas, the estimation sample and example data."""

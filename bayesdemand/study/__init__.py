"""From a study file to a model, its quantities and its report. May import all but `cli`."""

"""Tables, plots and the HTML report. Imports `inference` and `graph`, and never a family."""

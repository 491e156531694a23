"""Tables, plots and the HTML report. Knows no family."""

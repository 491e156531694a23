"""Normal group effects in the two equations of an outcome with zeros: their likelihood, draws and mean demand."""

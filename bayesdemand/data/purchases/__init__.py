"""From a diary of purchases and a roster of households to the table that the demand systems take."""

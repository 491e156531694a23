"""What the user knows beside the data: priors on quantities, restrictions, and what they did."""

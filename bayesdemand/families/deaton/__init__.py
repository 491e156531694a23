"""`DeatonDemand`. Of the systems it imports `core` alone."""

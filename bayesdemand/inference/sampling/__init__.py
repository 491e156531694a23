"""The mode, NUTS, the adjustment, diagnostics and predictive draws. May import all of `inference`."""

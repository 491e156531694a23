"""Demand systems. Each model imports `core`; `unit_values` also builds on the likelihood in `latent`."""

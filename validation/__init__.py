"""Seeded studies of whether the intervals cover: `make validate`."""

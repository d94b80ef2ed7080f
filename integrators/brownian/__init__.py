"""Seeded Brownian paths, and the normal numbers that they are made of."""

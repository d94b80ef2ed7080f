"""Models too long for `integrators.problems`, which exports them."""

"""Evidence from a few tiny steps, at step sizes that no ladder reaches."""

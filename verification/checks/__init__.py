"""One file per public check, and the weighing that turns findings into a verdict."""

"""How `solve` gets its work done: a job is read, planned, and run in chunks of paths."""

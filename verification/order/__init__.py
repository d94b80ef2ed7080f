"""Strong and weak order: global ladders, local probes, and the verdicts drawn from both."""

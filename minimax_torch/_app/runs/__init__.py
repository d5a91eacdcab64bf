"""Training from a config, and the run folder that it writes."""

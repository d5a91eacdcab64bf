"""A run's config: its keys, and how files and overrides are read."""

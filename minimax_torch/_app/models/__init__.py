"""The networks that a config names, and their weights."""

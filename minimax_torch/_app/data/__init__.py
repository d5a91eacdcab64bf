"""Reads the data that a config names, and splits it."""

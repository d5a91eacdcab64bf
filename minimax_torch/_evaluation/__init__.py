"""Attacks that measure robustness, and their results."""

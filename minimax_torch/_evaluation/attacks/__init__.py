"""The attacks of `evaluate`, one to a file."""

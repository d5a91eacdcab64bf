"""The kinds of adversary."""

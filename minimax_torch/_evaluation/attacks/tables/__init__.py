"""Attacks on rows of a table by forward passes alone, which need no gradient."""

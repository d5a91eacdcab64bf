"""Proofs of robustness: interval bounds, linear bounds and randomized smoothing."""

"""The multiplier update."""

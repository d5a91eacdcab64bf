"""The loops of `solve(method="adaptive")`, which measure what the paper takes as given."""

"""What `step` and `solve` both read: the players, their constraints and the closure."""

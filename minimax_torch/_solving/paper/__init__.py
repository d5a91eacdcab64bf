"""The loops of `solve(method="paper")`. Step numbers in comments are those of the paper."""

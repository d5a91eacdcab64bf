"""The step on x: the augmented Lagrangian's gradient, and the proximal-point update."""

"""The inner loop: ascent on y, with the weights frozen."""

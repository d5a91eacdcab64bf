"""TensorBoard logging, and the plot of a solve."""

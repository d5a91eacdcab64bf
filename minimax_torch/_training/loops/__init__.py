"""The loops of `FALOptimizer.step`. No code here reads a tensor back to the host."""

"""`FALOptimizer.step`: the passes over a minibatch, and the loops that they feed."""

"""`FALOptimizer.step`. Start reading at step.py."""

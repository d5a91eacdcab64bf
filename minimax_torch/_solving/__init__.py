"""`FALOptimizer.solve`: a deterministic problem, two methods for it, and the certificate."""

"""`FALOptimizer`, its arguments, its reports and its state dict."""

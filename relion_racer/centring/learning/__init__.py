"""How to get a model, its size and its errors from a sample of windows."""

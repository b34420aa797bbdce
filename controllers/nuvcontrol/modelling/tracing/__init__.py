"""Record what a NumPy function does to its arguments, so that compiled code can run and differentiate it."""

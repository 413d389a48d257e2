"""Evaluates expression graphs and their sparse derivatives, with NumPy alone."""

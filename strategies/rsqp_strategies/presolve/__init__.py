"""Reductions of the linear rows, before the first iteration."""

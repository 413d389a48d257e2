"""Estimates of the cross term w ≈ ZᵀW Y pY."""

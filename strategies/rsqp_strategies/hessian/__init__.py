"""Models of the reduced Hessian B ≈ ZᵀWZ."""

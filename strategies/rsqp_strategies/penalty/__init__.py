"""Rules for the penalty μ in the merit function."""

"""Other solvers, for studies to compare with."""

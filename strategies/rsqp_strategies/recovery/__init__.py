"""What to try after a failure, in a slow run, or at a doubtful KKT point."""

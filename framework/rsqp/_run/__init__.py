"""`solve`, and what goes in and out of it: results, warm starts and the log."""

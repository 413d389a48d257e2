"""Arrays, errors, files and option fields. It knows nothing of optimization."""

"""CasADi expressions as callbacks."""

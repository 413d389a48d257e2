"""cyipopt's callbacks as a problem."""

"""Ways in from other libraries: the modules `casadi`, `jax` and `pyomo`, each with its extra."""

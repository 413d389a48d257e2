"""`minimize`, with the arguments and the results of SciPy's."""

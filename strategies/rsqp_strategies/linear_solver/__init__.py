"""LU factorizations of the basic columns C."""

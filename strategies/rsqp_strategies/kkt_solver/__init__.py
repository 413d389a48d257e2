"""LDLᵀ factorizations of KKT matrices."""

"""Pyomo models, results and solver interfaces."""

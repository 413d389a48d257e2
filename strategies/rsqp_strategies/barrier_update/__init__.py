"""Rules for the barrier parameter."""

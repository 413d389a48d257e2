"""Ways to choose the units in which the other strategies work."""

"""Ways to make the direction."""

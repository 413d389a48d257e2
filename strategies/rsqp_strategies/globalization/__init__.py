"""Ways to choose the next point along a step."""

"""Ways back towards feasibility."""

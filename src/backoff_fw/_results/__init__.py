"""Results, and how they are put into words."""

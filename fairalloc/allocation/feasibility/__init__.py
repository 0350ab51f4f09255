"""Find out whether any lists keep the constraints, and say why none do."""

"""What the lists must keep: bounds on counts, and rules on pairs."""

"""What differs between two runs, and what that is worth."""

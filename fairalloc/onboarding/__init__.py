"""What a new user needs and the night does not: the guesses of ``init``, and the demo's data."""

"""Lift: what a listing adds to a pair's sales. These modules work on arrays, without Spark."""

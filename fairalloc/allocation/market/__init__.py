"""Prices for exposure: how resellers answer them, and the upper bound that they prove."""

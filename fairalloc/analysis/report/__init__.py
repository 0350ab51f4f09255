"""The page that each run writes, and the sweep's plot."""

"""Stock across shards: what gives way to it, and how what is unused reaches those who want it."""

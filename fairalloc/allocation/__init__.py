"""The allocation core: arrays in, pairs out. Nothing here imports Spark."""

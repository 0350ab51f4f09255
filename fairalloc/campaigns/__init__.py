"""Campaigns: promises over a period. These modules work on arrays and tables, without Spark."""

"""Measurements behind the figures in the docs. ``scripts/benchmark NAME`` runs one."""

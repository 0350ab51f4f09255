"""Lift in the job: each night's factors, ``rules.max_repeats``, and the weekly test."""

"""A policy as a table: its file, its thresholds, its picture, and the baselines."""

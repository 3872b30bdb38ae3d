"""Exact planners. They read a model's tables and know no particular system."""

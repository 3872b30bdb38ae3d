"""Score a schedule: exactly on a small fleet, and by sampling on any."""

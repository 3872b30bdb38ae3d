"""The problem without buckets: its dual, its mixtures, and the bucket size that nears it."""

"""The benchmark: agents × tasks × seeds, with the exact gap at every checkpoint."""

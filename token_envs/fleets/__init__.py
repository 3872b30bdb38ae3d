"""Many sensors that share a few channels."""

"""Turn an agent into a finite-state controller's table."""

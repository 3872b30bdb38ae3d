"""Find the model behind a stack of wrappers, and drive, steer and probe that stack."""

"""The public functions that take an environment.

Each checks its arguments, finds the model behind the environment, and hands that over.
"""

"""Relative value iteration, policy iteration and the linear program, with their stopping rule."""

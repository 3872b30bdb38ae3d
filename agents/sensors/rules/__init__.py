"""Sending rules, fitted to a log and replayed on it."""

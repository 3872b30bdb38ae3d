"""From a file's bytes to one reading per slot."""

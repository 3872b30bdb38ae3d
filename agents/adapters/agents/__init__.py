"""Call an agent of any kind, and read what it answers."""

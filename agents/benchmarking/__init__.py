"""The benchmark: agents × tasks × seeds, with the exact gap at every checkpoint.

A *run* is one agent on one task with one seed. Its stored record is called a *cell*.
"""

"""Any Gymnasium environment that has a table `P`, as a system.

| File | Job |
|---|---|
| `table.py` | Read `P` into arrays |
| `steering.py` | Copy the real environment, and put it in a chosen state |
| `trial.py` | Step a copy, and refuse if it does what `P` does not say |
| `grids.py` | Find a grid world's map, and name its actions |
| `systems.py` | The table as a `System`, alone or under a `TokenBucket` |
| `models.py` | The model of a stack of wrappers, checked once |
| `tap.py` | The hooks of `hooks.py`, for the real environment |
"""

"""Everything about fleets: many sensors that share a few channels.

In the literature this is a restless bandit, and each sensor is an *arm*.

- `policies.py`: schedules, and their file.
- `planning/`: the exact optimum of a small fleet, the relaxed bound, and Whittle indices.
- `scoring/`: a schedule's cost, exact or sampled.
- `learning/`: each learner's form for a fleet.
- `comparison.py`, `tasks.py` and `report.py`: a fleet in `compare`, the benchmark and the command.

The stub beside this file lists what the rest of the package uses. Each name loads on first use.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

"""Everything about fleets: many sensors that share a few channels.

In the literature this is a restless bandit, and each sensor is an *arm*. Its schedules are
policies, and so are in `policies/fleets/`.

- `planning/`: the exact optimum of a small fleet, the relaxed bound, and Whittle indices.
- `scoring/`: a schedule's cost, exact or sampled.
- `learning/`: each learner's form for a fleet.
- `comparison.py` and `report.py`: a fleet in `compare` and in the `solve` command.
"""

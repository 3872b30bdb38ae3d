"""Other people's agents and wrappers, turned into what the rest of the package understands.

All code that inspects or steers a foreign object is in here. The stub beside this file is the whole
interface, and no other package imports these modules directly.

| To | Read |
|---|---|
| Find the model behind an environment | `stacks.py`, `remote.py` |
| Turn an agent into a table | `tabulation.py`, then `asking.py`, `steering.py` and `probing.py` |
| Call an agent, in each way that it allows | `readings.py`, then `actors.py` and `predictors.py` |
| Carry masks through action wrappers | `masks.py` |
| Run an agent that has no table | `rollouts.py`, then `trials.py` and `driver.py` |
| Leave everything as it was found | `sandbox.py`, then `snapshots.py` and `generators.py` |
| Watch an agent in a benchmark | `meter.py`, `discovery.py`, `fingerprints.py` |
| Use a private name of another library | `foreign.py` |
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

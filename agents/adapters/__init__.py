"""Other people's agents and wrappers, turned into a finite-state controller.

Each folder imports only those above it.

| Folder | Job | The way in |
|---|---|---|
| `inspecting/` | Look inside a stack, a function, a model or an observation | `layers.py` |
| `isolation/` | Leave everything as it was found | `sandbox.py` |
| `environments/` | Find the model behind a stack, and steer it | `stacks.py`, `steering.py` |
| `agents/` | Call an agent, in each way that it allows | `conventions.py` |
| `tabulating/` | Turn an agent into a table | `tabulation.py` |
| `running/` | Run an agent that has no table | `rollouts.py` |
"""

"""From a log to a C header. The log is synthetic: a made-up room temperature, generated here.

Needs the `logs` extra. It writes room.csv, room.json, room.png and room.h in the current folder.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from token_agents import export_c, read_log, tune

times = pd.date_range("2025-01-01", periods=6000, freq="10min")
daily = 2 * np.sin(2 * np.pi * np.arange(times.size) / 144)
weather = lfilter([1], [1, -0.99], np.random.default_rng(0).normal(0, 0.15, times.size))
synthetic = pd.DataFrame({"time": times, "celsius": (20 + daily + weather).round(2)})
synthetic.to_csv("room.csv", index=False)

result = tune(read_log("room.csv"), rate="12/day")
print("This log is synthetic.")
print(result)
result.plot("room.png")
result.rule.save("room.json")
export_c(result.rule, "room.h")

"""From a file's bytes to one reading per slot.

`reading.py` runs the stages:

1. `containers.py`, with `decoding.py` and `json_tables.py`: bytes to text, or straight to a table.
2. `table.py`, with `delimiters.py`, `header.py` and `surplus.py`: text to named columns of text.
3. `series.py`: one sensor's rows.
4. `time_columns.py`, with `time_parts.py`, `timestamps.py`, `time_numbers.py` and `zones.py`:
   times.
5. `numbers.py` and `missing.py`: values.

`slots.py` then puts the readings into equal slots, by the model of a logger in `pace.py`.
"""

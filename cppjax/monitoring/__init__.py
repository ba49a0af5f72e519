"""`Monitor`: the pruned filter on live streams, with alarms, calibrated thresholds and checkpoints.

`monitor.py` takes values in, and `state.py` holds all that it knows. `stepper.py` runs the compiled loop of `alarm.py`
on them. With no model named, `learning.py` first standardises the values, and chooses the accounts again from time to
time.
"""

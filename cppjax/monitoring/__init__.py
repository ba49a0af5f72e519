"""`Monitor`: alarms, calibration and checkpoints."""

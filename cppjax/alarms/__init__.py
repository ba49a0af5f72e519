"""Decision statistics that rise after a change, and thresholds for them.

Each statistic has the shape of the data. `side` is "both", "up" or "down".
"""

from cppjax.alarms.classical import cusum, glr, shiryaev
from cppjax.alarms.probability import cpp
from cppjax.alarms.thresholds import calibrate, first_alarm

__all__ = ["calibrate", "cpp", "cusum", "first_alarm", "glr", "shiryaev"]

"""NumPyro keeps one stack of handlers for the whole process, so two threads must not trace a model at once."""

import threading

tracing = threading.RLock()

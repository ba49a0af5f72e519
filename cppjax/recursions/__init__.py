"""The equations, for one series. The engine batches and schedules them."""

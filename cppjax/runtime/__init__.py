"""The way from a user's arguments to compiled programs on devices. It holds no statistics.

`preparation.py` checks the arguments and flattens them to a `Batch`. `jobs.py` picks a kernel from `recursions/` and a
`Plan` of its costs. `driver.py` pads the batch as `layout.py` says, has `compiling.py` build the program, and launches
it in chunks.
"""

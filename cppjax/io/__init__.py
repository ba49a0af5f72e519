"""Data in and out: files and frames become labelled series, and results become text and stored files.

A file goes through `files.py`. Its bytes are unpacked and decoded (`contents.py`). Delimited text is split
(`delimited.py`), its header and footer are found (`layout.py`), and its rows are parsed (`body.py`). From there it is a
frame like any other.

A frame goes through `frames.py`. It is reshaped so that time runs down its rows (`reshaping.py`), each column is typed
(`columns.py`) and given a role (`roles.py`), and the rows are split into series (`labelled.py`).

`series.py` is the way in for objects in memory, and `labels.py` for the functions that take one array. On the way out,
`report.py` prints results, `atomic.py` writes files safely, and `migrations.py` opens those of earlier releases.
"""

"""`detect`: from labelled series to findings.

A group of series (`batches.py`) is checked and given its accounts (`cases.py`), and the recursions are run on it
(`search.py`). The posterior is decoded to changes (`summary.py`), which are ranked (`headline.py`), described
(`contrasts.py`) and put into a `Finding` (`described.py`, or `named.py` for a named model).
"""

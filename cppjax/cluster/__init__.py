"""Batches beyond one machine's memory, on Dask.

`apply` gives a recursion's results as a lazy Dataset. `detect` writes a folder: each task analyses a set of whole
series and writes one Parquet file, named by a digest of its input and settings. So a rerun skips what is done, and
redoes what has changed.
"""

from cppjax.cluster.folder import load
from cppjax.cluster.lazy import apply
from cppjax.cluster.run import Run, detect

__all__ = ["Run", "apply", "detect", "load"]

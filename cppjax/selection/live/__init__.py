"""A chosen account, carried on into a live stream.

`choice.py` turns each stream's account into a standardiser (`standardising.py`), the parameters of one `Model` that
serves every account (`model.py`), and a simulator of its noise for calibration (`residuals.py`).
"""

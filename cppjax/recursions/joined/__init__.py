"""The recursions for lines that join.

`filter.py` goes forward, and merges the law of the level at each bend into one normal. `draws.py` goes backward, and
weights its draws so as to undo that. `lines.py` has the lines themselves, given where they bend.
"""

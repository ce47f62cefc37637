"""Reads the form h(Ax + b, x) from a traced loss. `reading.read` is the way in.

A reading only speeds up the search. A solution's derivatives come from the loss as it was written.
"""

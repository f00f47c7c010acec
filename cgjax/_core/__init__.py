"""The algorithm. Start at `loops.py`."""

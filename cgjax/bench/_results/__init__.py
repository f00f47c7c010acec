"""The results file: writing it, resuming it, and what it says of how its rows were run."""

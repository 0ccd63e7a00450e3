"""The exact methods that work on a whole cost matrix."""

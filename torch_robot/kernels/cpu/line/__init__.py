"""Transport in one dimension, from the sorted points."""

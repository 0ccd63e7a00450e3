"""Capped assignment: Jonker-Volgenant shortest paths, and Bertsekas's auction."""

"""Distances between points, searches for the best partners, and Sinkhorn's sums."""

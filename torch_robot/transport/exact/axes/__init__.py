"""What the principal axes of two clouds tell about their Euclidean costs."""

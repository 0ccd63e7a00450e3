"""The whole Sinkhorn solve of a problem whose kernel matrix fits in memory."""

"""Transport with any weights: the network simplex, and push-relabel with cost scaling."""

"""The entropic solver: one Sinkhorn loop over interchangeable back ends, and its gradients."""

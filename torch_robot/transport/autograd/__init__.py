"""From solutions, which have no graph, to values that autograd and tracers understand."""

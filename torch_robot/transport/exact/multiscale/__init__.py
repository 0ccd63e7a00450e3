"""The shortlist solver, which works from coarse levels to fine ones, and its searches."""

"""Numerical kernels: arrays in, arrays out, with no autograd and no argument checking."""

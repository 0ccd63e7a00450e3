"""Triton kernels. Importing them needs Triton, so callers do that only on demand."""

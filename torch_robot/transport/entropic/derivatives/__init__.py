"""Derivatives of an entropic plan, by implicit differentiation."""

"""Checks of arguments, of the numbers in them, and of compiled back ends."""

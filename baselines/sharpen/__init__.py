"""Recovering the sharp picture from one that a known lens has blurred."""

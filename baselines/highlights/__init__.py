"""Highlight recovery: from a clipped photo to its light, as a step before any method."""

"""Snapping: moving the edges of a disparity map to the outlines of its photo."""

"""Disc blur, planes, the boundary band and corrupted disparity."""

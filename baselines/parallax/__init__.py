"""Parallax, our own method: do to the photo what the lens does to the scene (docs/methods.md)."""

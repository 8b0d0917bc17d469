"""Solid scenes: meshes on a floor, before a backdrop (docs/scenes.md)."""

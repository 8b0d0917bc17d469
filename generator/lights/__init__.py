"""Outdoor solid scenes with light over white: lamps at night, and sky through trees by day (docs/scenes.md)."""

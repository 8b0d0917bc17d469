"""MPIB as its authors released it: their networks, mask, working sizes and compositing, in plain torch."""

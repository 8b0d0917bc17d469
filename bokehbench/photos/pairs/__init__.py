"""Real pairs of a sharp and a blurred photograph, as an ordinary dataset (docs/real-pairs.md)."""

"""One training loop for every network in the project; docs/training.md."""

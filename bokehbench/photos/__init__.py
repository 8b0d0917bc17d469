"""Real photographs: rendering them, estimating their depth, and building a study of them."""

"""Whole jobs that join the generator, the scorer and the leaderboard."""

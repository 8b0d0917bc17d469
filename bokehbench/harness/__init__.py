"""Scoring methods and predictions on datasets."""

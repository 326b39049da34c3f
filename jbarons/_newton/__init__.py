"""Centering and the landmark rule."""

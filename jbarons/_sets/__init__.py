"""The sets: each one's term, solver and constructor."""

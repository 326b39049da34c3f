"""Sets with streams of losses: the interface, and the built-in problems."""

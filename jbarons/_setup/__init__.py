"""From constraints as stated to a barrier: once, on the host, in float64."""

"""Convex programs over a domain, solved on the host in float64, each with a checked gap."""

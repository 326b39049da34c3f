"""Array helpers, sums and control flow that know nothing of sets."""

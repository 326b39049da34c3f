"""A panel of trials for the two rules. A trial maps a draw's number to a score: lower is better."""

from benchmarks.panel import learning, wrapping

TRIALS = learning.TRIALS | wrapping.TRIALS
# The rules' constants and mechanisms were chosen on the first draws. The docs report the second.
TUNING, FRESH = (0, 1, 2), (100, 101, 102)

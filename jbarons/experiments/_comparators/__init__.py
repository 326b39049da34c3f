"""The best fixed point in hindsight, which regret is measured against."""

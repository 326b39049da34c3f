"""Scripts that measure speed, memory and regret. Run one as `python -m benchmarks.NAME`."""

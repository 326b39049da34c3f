"""Opens the optimizer states of every release."""

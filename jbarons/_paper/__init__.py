"""The paper's algorithm and theorems, to the letter."""

"""What chooses each round's problem."""

"""What solves a round's problem on a set."""

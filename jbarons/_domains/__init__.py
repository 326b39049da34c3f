"""Sets as users state them, checked and reduced once on the host."""

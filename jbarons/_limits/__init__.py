"""Limits on functions of the parameters: `subject_to`."""

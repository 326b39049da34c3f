"""Playing an optimizer on a problem, over seeds and a grid."""

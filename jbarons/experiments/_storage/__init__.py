"""Result folders: their format, and resuming the run in one."""

"""The command line: arguments in, tables and plots out."""

"""The stages of set-up, which `assemble` runs in a line."""

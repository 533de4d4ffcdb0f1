"""Compares feederscope with other tools, on the same grids and readings."""

"""The result, its file, and the ways to show it."""

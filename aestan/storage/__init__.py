"""The file of a fit: its schema, its older formats, and writing it safely."""

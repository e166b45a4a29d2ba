"""Reading Stan programs and emitting new ones."""

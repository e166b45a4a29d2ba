"""What runs in an engine's own process. `engine_process.py` is the other end."""

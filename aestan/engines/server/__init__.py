"""What runs in the embedded engine's own process. `stanli_process.py` is the other end."""

"""The stages between a loaded model and corrected draws."""

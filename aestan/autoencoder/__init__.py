"""Learning low-dimensional coordinates from pre-samples. NumPy arrays in and out."""

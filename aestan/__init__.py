"""Faster sampling of high-dimensional Stan models, through an autoencoder."""

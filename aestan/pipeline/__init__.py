"""The public functions, which take a problem through the stages."""

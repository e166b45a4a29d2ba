"""One module per family. Each lists its `KINDS`: functions from a generator to a problem."""

"""CmdStanPy's interface, as a thin layer over `fit` and `generate_quantities`."""

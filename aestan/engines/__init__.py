"""The two ways to run Stan, behind one interface."""

"""Deciding whether draws can be trusted."""

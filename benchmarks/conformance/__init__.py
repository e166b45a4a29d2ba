"""The embedded engine held against CmdStan: see docs/engines.md."""

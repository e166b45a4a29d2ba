"""From pre-samples to a plan: which layers Stan samples through."""

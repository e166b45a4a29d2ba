"""Generated problems with known posteriors, and whether a sampler is ever wrong in silence."""

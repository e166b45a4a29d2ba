"""What every stage uses: arrays, errors, limits, settings and templates."""

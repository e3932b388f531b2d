"""What `channel-response`, `filter-transmittance` and `responsivity` have in common."""

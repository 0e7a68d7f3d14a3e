"""Files. Nothing in the numerical layers depends on this package."""

"""A file job from start to end."""

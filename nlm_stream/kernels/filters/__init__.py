"""Small filters that prepare what the search compares."""

"""An unfinished job on disk: its manifest, its lock, and the guards of other files."""

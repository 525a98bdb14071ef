"""An unfinished job on disk: its manifest, its lease, and the guards of other files."""

"""An unfinished job in storage: its manifest, its lease, and the guards of other files."""

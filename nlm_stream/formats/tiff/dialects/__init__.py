"""What the programs and instruments that write TIFF add to it, one module a family."""

"""Writing TIFF files: plain ones, ImageJ hyperstacks and OME-TIFF."""

"""DICOM: telling its files, decoding their frames, and sorting these into images."""

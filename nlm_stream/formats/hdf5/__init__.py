"""HDF5 and NeXus files, as input."""

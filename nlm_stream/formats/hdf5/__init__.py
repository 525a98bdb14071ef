"""HDF5, and the formats stored in it: NeXus, netCDF-4, MATLAB 7.3, Imaris, BigDataViewer, MINC."""

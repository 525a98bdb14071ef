"""What formats share: axis names, units, calibration and OME-XML."""

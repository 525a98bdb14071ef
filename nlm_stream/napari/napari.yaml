name: nlm-stream
display_name: nlm-stream
categories: [Image Processing, IO]
contributions:
  commands:
    - id: nlm-stream.panel
      title: Denoise by non-local means
      python_name: nlm_stream.napari.panel:Panel
    - id: nlm-stream.reader
      title: Open an image with nlm-stream
      python_name: nlm_stream.napari.reader:get_reader
  widgets:
    - command: nlm-stream.panel
      display_name: Denoise
  menus:
    napari/layers/filter:
      - command: nlm-stream.panel
  readers:
    - command: nlm-stream.reader
      accepts_directories: true
      filename_patterns: [
        "*.zarr/*", "*.zarr", "*.n5", "*.zip", "*.ozx", "*.tif", "*.tiff", "*.svs", "*.lsm",
        "*.stk", "*.ndpi", "*.btf", "*.tf8", "*.qptiff", "*.png", "*.jpg", "*.jpeg", "*.bmp",
        "*.nii", "*.nii.gz", "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.ali", "*.mrc.gz",
        "*.map.gz", "*.npy", "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.nxs", "*.nx", "*.nc", "*.nc4",
        "*.mat", "*.mnc", "*.ims", "*.czi", "*.nd2", "*.lif", "*.lof", "*.nrrd", "*.nhdr",
        "*.fits", "*.fit", "*.fts", "*.fz", "*.fits.fz", "*.fits.gz", "*.fit.gz", "*.dcm",
        "*.dicom", "*.ima",
      ]

"""The napari plugin: a reader, and a panel that denoises what is in view. Only it imports Qt."""

"""Many file jobs as one: a folder of images, or every series of a file."""

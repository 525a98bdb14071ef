"""A method fitted to an image: fitting, applying and storing it."""

"""TIFF, through tifffile: its pages, its tags, the axes that it declares, and OME-XML."""
